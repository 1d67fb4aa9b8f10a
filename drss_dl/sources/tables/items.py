"""A table whose samples are the cells of one column: texts, or the paths or bytes of images."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from drss_dl._support.errors import InputError
from drss_dl.sources.tables.column_roles import find_column, read_cells
from drss_dl.sources.tables.content import Content, format_of, opened, read_all
from drss_dl.sources.tables.csv_reader import Sheet, read_sheet, single_column
from drss_dl.sources.tables.decoding import to_lines
from drss_dl.sources.tables.later import TITLE_LINES, later_items, with_trained_names
from drss_dl.sources.tables.reader import (
    check_classes,
    sheet_of,
    warn_of_idle_settings,
    with_labels,
)
from drss_dl.sources.tables.schema import Column, Layout, Table
from drss_dl.sources.tables.sheets import binary_columns, is_arff, parquet_table, read_arff

log = logging.getLogger(__name__)

LABEL_NAMES = ("label", "labels", "category", "class", "intent", "target", "y", "sentiment")


class Wanted(NamedTuple):
    setting: str  # the key of `dataset` that names the column
    names: Sequence[str]  # that such a column usually has
    fits: Callable[[str], bool]  # whether a cell looks like one of it


class Items(NamedTuple):
    table: Table  # with no features
    cells: Sequence[Any]
    layout: Layout  # with the label that was found
    column: str

    def describe(self, wanted: Wanted) -> tuple[str, ...]:
        labels = self.layout.labels or f"column {self.layout.label!r}"
        return (f"The {wanted.setting} is in column {self.column!r}, and the label in {labels}.",)


def read_items(
    path: Path, layout: Layout, wanted: Wanted, column: Column | None, labelled: bool = True
) -> Items:
    """A column that is not named is found by its name or its cells, if only one could be meant."""
    if not path.is_file():
        raise InputError(f"There is no table file at {path}.")
    try:
        named = column, layout.label, *wanted.names, *LABEL_NAMES
        keys = [key for key in named if isinstance(key, str) and not key.isdecimal()]
        content, earlier = Content(path), layout.trained and layout.trained.parts.get("item")
        sheet, binary = _sheet(content, layout, keys, labelled, None if column else earlier)
        if column is None and earlier in (*sheet.names, *binary):
            column = earlier
        columns = list(zip(*(row.cells for row in sheet.rows), strict=True))
        place = None
        cells: Sequence[Any]
        if wanted.setting == "image" and (found := [n for n in binary if column in (None, n)]):
            name = _only(found, wanted.setting, found)
            cells = binary[name]
        else:
            place = _item_column(sheet, columns, wanted, column)
            name, cells = sheet.names[place], columns[place]
        if earlier and column is None and len(sheet.names) > 1:
            log.warning("%s has no column %r, as training had, so %r is read.", path, earlier, name)
        own_labels = labelled and layout.labels is None
        if own_labels and layout.label is None:
            layout = replace(layout, label=_label_column(sheet, columns, place, layout))
        if own_labels and find_column(sheet, layout.label or 0, "dataset.label") == place:
            raise InputError(f"the {wanted.setting} and the label cannot be the same column.")
        table = read_cells(
            sheet, replace(layout, features=[], label=layout.label if own_labels else None)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    assert table.dialect is not None
    dialect = table.dialect._replace(parts={**table.dialect.parts, "item": name}, items=True)
    table = with_labels(replace(table, dialect=dialect, items=cells), content, layout)
    if table.labels is not None and not layout.optional:
        check_classes(table.labels, path)
    return Items(table, cells, layout, name)


def _sheet(
    content: Content, layout: Layout, keys: list[str], labelled: bool, earlier: str | None
) -> tuple[Sheet, dict[str, list[Any]]]:
    """`earlier` is the column that training read, if this file is to be read in the same way."""
    with opened(content) as file:
        warn_of_idle_settings(layout, kind := format_of(file), content.path)
        if kind == "parquet":
            binary = binary_columns(parquet_table(file))
            file.seek(0)
            return sheet_of(file, kind, layout, None), binary
        if kind != "text":
            sheet = sheet_of(file, kind, layout, None)
            return with_trained_names(sheet, layout, [earlier]) if earlier else sheet, {}
        lines, encoding = to_lines(read_all(file), layout)
    if is_arff(lines):
        return read_arff(lines), {}
    is_txt = ".txt" in (suffix.lower() for suffix in content.path.suffixes)
    key, names = _header_key([line for line in lines[:TITLE_LINES] if line.strip()], keys)
    if earlier:
        own = replace(layout, label=None) if layout.labels else layout
        sheet = later_items(lines, own, earlier, [*keys, "id"], is_txt)
    elif key and len(names) == 1:
        sheet = single_column(lines, header=True)
    elif not key and is_txt and (not labelled or layout.labels):
        sheet = single_column(lines, header=False)
    else:
        sheet = read_sheet(lines, key, layout.header, comments=False)  # a text may start with '#'
    return sheet._replace(encoding=encoding), {}


def _header_key(lines: list[str], keys: list[str]) -> tuple[str | None, list[str]]:
    """A known name in the header, and all its names. Below a title, one could be a mere label."""
    for number, line in enumerate(lines):
        names = [name.strip(' "').casefold() for name in re.split("[,;\t|]", line)]
        found = list(dict.fromkeys(key.casefold() for key in keys if key.casefold() in names))
        if found and (not number or found[1:] or (names[1:] and found[0] in ("text", "label"))):
            return found[0], names
    return None, []


def _item_column(
    sheet: Sheet, columns: list[tuple[str, ...]], wanted: Wanted, given: Column | None
) -> int:
    if given is not None:
        place = int(given) if not sheet.has_header and str(given).isdecimal() else given
        return find_column(sheet, place, f"dataset.{wanted.setting}")
    names = [name.casefold() for name in sheet.names]
    if len(names) == 1:
        return 0
    if wanted.names[0].casefold() in names:
        return find_column(sheet, wanted.names[0], f"dataset.{wanted.setting}")
    fitting = [
        place
        for place, cells in enumerate(columns)
        if 2 * sum(map(wanted.fits, cells)) > len(cells) and 4 * len(set(cells)) > len(cells)
    ]
    named = [place for place, name in enumerate(names) if name in wanted.names]
    return int(
        _only([p for p in named if p in fitting] or fitting or named, wanted.setting, sheet.names)
    )


def _label_column(
    sheet: Sheet, columns: list[tuple[str, ...]], item: int | None, layout: Layout
) -> Column:
    parts = [own for own in (layout.weight, layout.group, layout.id) if own is not None]
    taken = {item, *(find_column(sheet, own, "dataset") for own in parts if not layout.optional)}
    others = {
        place: name.casefold() for place, name in enumerate(sheet.names) if place not in taken
    }
    named = [p for p, name in others.items() if name == "label"]
    named = named or [p for p, name in others.items() if name in LABEL_NAMES]
    repeating = [p for p in others if 1 < len(set(columns[p])) <= max(2, len(sheet.rows) / 2)]
    place: int = _only(named or repeating or list(others), "label", sheet.names)
    return sheet.names[place] if sheet.has_header and sheet.names[place] else place


def _only(candidates: list[Any], setting: str, names: Sequence[str]) -> Any:
    if len(candidates) != 1:
        raise InputError(
            f"it is not clear which column holds the {setting}. Choose with dataset.{setting}: "
            f"{', '.join(names[:20])}"
        )
    return candidates[0]
