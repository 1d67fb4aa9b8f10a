"""A table whose samples are the cells of a column: texts, or the paths or bytes of images."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.cells import SEVERAL
from drss_dl.formats.tables.column_roles import find_column, with_columns_found
from drss_dl.formats.tables.content import Content, Source, format_of, opened, read_all, table_path
from drss_dl.formats.tables.csv_reader import (
    quote_of,
    read_sheet,
    require_known_quotes,
    single_column,
)
from drss_dl.formats.tables.decoding import Lines, to_lines
from drss_dl.formats.tables.header import known_name
from drss_dl.formats.tables.labelling import first_word_sheet, with_one_hot_label
from drss_dl.formats.tables.later import later_items, with_trained_names
from drss_dl.formats.tables.reader import (
    check_labels,
    read_labels,
    say_what_was_found,
    sheet_of,
    warn_of_idle_settings,
    with_labels,
)
from drss_dl.formats.tables.schema import BY_NAME, Column, Layout, Table
from drss_dl.formats.tables.sheet import Sheet
from drss_dl.formats.tables.sheet_reader import read_cells
from drss_dl.formats.tables.sheets import binary_columns, is_arff, parquet_table, read_arff

log = logging.getLogger(__name__)

LABEL_NAMES = ("label", "labels", "category", "class", "intent", "target", "y", "sentiment")
Chosen = Column | Sequence[Column] | None


class Wanted(NamedTuple):
    setting: str  # the key of `dataset` that names the column
    names: Sequence[str]  # that such a column usually has
    fits: Callable[[str], bool]  # whether a cell looks like one of it


class Items(NamedTuple):
    table: Table  # with no features
    cells: Sequence[Any]
    column: Any  # its name, or a list if there are several

    def describe(self, wanted: Wanted) -> str:
        layout = self.table.layout or Layout()
        labels = layout.labels or f"column {layout.label!r}"
        return f"The {wanted.setting} is in column {self.column!r}, and the label in {labels}."


def read_items(
    source: Source, layout: Layout, wanted: Wanted, column: Chosen, labelled: bool = True
) -> Items:
    """A column that is not named is found by its name or its cells, if only one could be meant."""
    path = table_path(source)
    given, trained = _listed(column), _listed(layout.trained and layout.trained.parts.get("item"))
    try:
        named = *given, layout.label, *wanted.names, *LABEL_NAMES
        keys = [key for key in named if isinstance(key, str) and not key.isdecimal()]
        content = source if isinstance(source, Content) else Content(path)
        sheet, binary = _sheet(content, layout, keys, labelled, [] if given else trained)
        require_known_quotes(sheet, layout)
        if not given and (set(trained) <= {*sheet.names, *binary} or trained[1:]):
            given = trained
        found = [name for name in binary if wanted.setting == "image" and given in ([], [name])]
        places = [] if found else _item_columns(sheet, wanted, given)
        names = [_only(found, wanted.setting, found)] if found else [sheet.names[p] for p in places]
        if trained and not given and len(sheet.names) > 1:
            log.warning(
                "%s has no column %r, as training had, so %r is read.", path, *trained, *names
            )
        label = BY_NAME if layout.label is None else layout.label
        own_labels = labelled and layout.labels is None
        own = with_columns_found(
            sheet, replace(layout, label=label if own_labels else None), places
        )
        if own_labels:
            sheet, own = _with_label(sheet, places, own)
            if find_column(sheet, own.label or 0, "dataset.label") in places:
                raise InputError(f"the {wanted.setting} and the label cannot be the same column.")
        table = read_cells(sheet, replace(own, features=[]), skip=True)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    several = zip(*(sheet.columns[place] for place in places), strict=True)
    cells = binary[names[0]] if found else ["\n".join(filter(None, own)) for own in several]
    cells = cells if table.rows is None else [cells[row] for row in table.rows]
    assert table.dialect is not None
    name: Any = names if names[1:] else names[0]
    dialect = table.dialect._replace(parts={**table.dialect.parts, "item": name}, items=True)
    table = with_labels(replace(table, dialect=dialect, items=cells), content, layout)
    if table.labels is not None and not layout.later:
        check_labels(table.labels, layout, path)
        say_what_was_found(replace(table.layout or own, label=BY_NAME))  # `describe` names that
    if not (given or trained or found):
        _warn_of_unused(sheet, wanted, names, {*names, *map(str, dialect.parts.values())})
    return Items(table, cells, name)


def _listed(column: Any) -> list[Any]:
    return [] if column is None else [column] if isinstance(column, str | int) else list(column)


def _sheet(
    content: Content, layout: Layout, keys: list[str], labelled: bool, earlier: list[str]
) -> tuple[Sheet, dict[str, list[Any]]]:
    """`earlier` are the columns that training read, if this file is to be read in the same way."""
    with opened(content) as file:
        warn_of_idle_settings(layout, kind := format_of(file), content.path)
        if kind == "parquet":
            binary = binary_columns(parquet_table(file))
            file.seek(0)
            return sheet_of(file, kind, layout, None), binary
        if kind != "text":
            sheet = sheet_of(file, kind, layout, None)
            return with_trained_names(sheet, layout, earlier) if earlier else sheet, {}
        lines, encoding = to_lines(read_all(file), layout)
    if is_arff(lines):
        return read_arff(lines)._replace(encoding=encoding), {}
    is_txt = ".txt" in (suffix.lower() for suffix in content.path.suffixes)
    key, width = known_name(lines, keys, quote_of(layout.quotes))
    if not (layout.raw_labels or layout.labels) and (by_word := first_word_sheet(lines)):
        sheet = by_word
    elif earlier:
        own = replace(layout, label=None) if layout.labels else layout
        sheet = later_items(lines, own, earlier, [*keys, "id"], is_txt)
    elif key and width == 1:
        sheet = single_column(lines, header=True, quotes=layout.quotes)
    elif not key and is_txt and (not labelled or layout.labels):
        sheet = single_column(lines, False, blanks=_has_label_for_each(lines, layout))
    else:  # a text may start with '#'
        sheet = read_sheet(lines, key, layout.header, comments=False, quotes=layout.quotes)
    return sheet._replace(encoding=encoding), {}


def _has_label_for_each(lines: Lines, layout: Layout) -> bool:
    """If so, a blank line is an empty text."""
    filled = sum(map(bool, map(str.strip, lines)))
    try:
        read_labels(replace(layout, id=None, split=None), filled)
    except InputError:
        return layout.labels is not None
    return False


def _item_columns(sheet: Sheet, wanted: Wanted, given: list[Column]) -> list[int]:
    setting, names = f"dataset.{wanted.setting}", [name.casefold() for name in sheet.names]
    if given:
        own = (
            int(name) if not sheet.has_header and str(name).isdecimal() else name for name in given
        )
        return list(dict.fromkeys(find_column(sheet, name, setting) for name in own))
    if len(names) == 1:
        return [0]
    if wanted.names[0].casefold() in names:
        return [find_column(sheet, wanted.names[0], setting)]
    fitting = _fitting(sheet, wanted)
    named = [place for place, name in enumerate(names) if name in wanted.names]
    return [
        _only([p for p in named if p in fitting] or fitting or named, wanted.setting, sheet.names)
    ]


def _fitting(sheet: Sheet, wanted: Wanted, variety: int = 4) -> list[int]:
    return [
        place
        for place, cells in enumerate(sheet.columns)
        if 2 * sum(map(wanted.fits, some := cells.some())) > len(some)
        and variety * cells.count_distinct() > len(cells)
    ]


def _warn_of_unused(sheet: Sheet, wanted: Wanted, names: list[str], parts: set[Any]) -> None:
    def is_prose(place: int) -> bool:
        some = sheet.columns[place].some()
        return len(set(some)) > 1 and sum(cell.count(" ") for cell in some) > 2 * len(some)

    places = {*_fitting(sheet, wanted), *filter(is_prose, range(len(sheet.names)))}
    others = [sheet.names[place] for place in sorted(places) if sheet.names[place] not in parts]
    if others and wanted.setting == "text":
        both = ",".join(name for name in sheet.names if name in (*names, *others))
        log.warning(
            "The texts in %r are not used. To use them, set 'dataset.text=[%s]'.", others[0], both
        )


def _with_label(sheet: Sheet, items: list[int], layout: Layout) -> tuple[Sheet, Layout]:
    """Where no column has a usual name for it, the cells decide."""
    names = [name.casefold() for name in sheet.names]
    lists = [name for name in sheet.unread if name.casefold() in LABEL_NAMES]
    if layout.label in lists or (lists and layout.label == BY_NAME):
        raise InputError(f"the lists in {lists[0]!r} {SEVERAL}.")
    parts = [own for own in (layout.weight, layout.group, layout.id) if isinstance(own, str | int)]
    unused = str(layout.split).casefold(), "id", "split"
    taken: set[int | None] = set(items)
    taken |= {p for p, name in enumerate(names) if name in unused}
    taken |= {find_column(sheet, own, "dataset") for own in parts if not layout.later}
    others = {place: name for place, name in enumerate(names) if place not in taken}
    if layout.label != BY_NAME:
        is_made = layout.label == "label" and "label" not in others.values()
        return (is_made and with_one_hot_label(sheet, taken)) or sheet, layout
    named = [p for p, name in others.items() if re.split("[ _.-]", name)[-1] in LABEL_NAMES[:5]]
    if not named and (one_hot := with_one_hot_label(sheet, taken)):
        return one_hot, replace(layout, label="label")
    most = max(2, len(sheet.lines) / 2)
    repeating = [place for place in others if 1 < sheet.columns[place].count_distinct() <= most]
    place: int = _only(named or repeating or list(others), "label", sheet.names)
    return sheet, replace(
        layout, label=sheet.names[place] if sheet.has_header and names[place] else place
    )


def _only(candidates: list[Any], setting: str, names: Sequence[str]) -> Any:
    if len(candidates) != 1:
        raise InputError(
            f"it is not clear which column holds the {setting}. Choose with dataset.{setting}: "
            f"{', '.join(names[:20])}"
            + ". A list such as [a,b] joins several."
            * (setting == "text")
        )
    return candidates[0]
