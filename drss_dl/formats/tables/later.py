"""Reading a later table, such as one to predict on, as the training table was read."""

import logging
import re
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.cells import is_number, tidy
from drss_dl.formats.tables.csv_reader import (
    DELIMITERS,
    WHOLE_LINE,
    Syntax,
    quote_of,
    read_sheet,
    records_of,
    single_column,
)
from drss_dl.formats.tables.decoding import Lines, line_error
from drss_dl.formats.tables.header import SAMPLE, TITLE_LINES, Record, name_on_top, names_a_feature
from drss_dl.formats.tables.schema import Dialect, Layout
from drss_dl.formats.tables.sheet import Sheet

log = logging.getLogger(__name__)


def later_features(text: Lines, layout: Layout) -> Sheet:
    """A first row is a header only if it names the model's columns."""
    trained, needed = _trained(layout), list(layout.features or ())
    quotes = _quotes(text, layout, None)
    read = partial(read_sheet, text, quotes=quotes)
    for mark in _delimiters(trained) if trained.header and layout.header is not False else ():
        is_named, key = names_a_feature(_head(text, Syntax(mark, True, quotes or True)), needed)
        if is_named:
            return _reported(read(key, True, delimiter=mark), text)
    sheet = read(None, bool(layout.header), delimiter=trained.delimiter)
    return _reported(with_trained_names(sheet, layout, needed), text)


def later_items(
    text: Lines, layout: Layout, columns: Sequence[str], usual: Sequence[str], is_txt: bool
) -> Sheet:
    """Texts, or images' paths. `usual` has the names that such a table's columns often have."""
    trained, column = _trained(layout), columns[0]
    quotes = _quotes(text, layout, None if trained.quotes is True else trained.quotes)
    read = partial(read_sheet, text, comments=False, quotes=quotes)
    known = {name.casefold() for name in (*usual, *(trained.columns if trained.header else ()))}
    known -= {name.casefold() for name in trained.classes}
    first = next((line.strip().strip(quote_of(quotes)) for line in text if line.strip()), "")
    if layout.header is not False:
        if first.casefold() in known or (layout.header and not set(first) & set(DELIMITERS)):
            return _reported(read(None, True, delimiter=WHOLE_LINE), text)
        enough = 2 if is_txt or not trained.header else 1
        for mark in _delimiters(trained):
            syntax = Syntax(mark, False, "single" if quotes == "single" else True)
            if key := name_on_top(_head(text, syntax), known, enough):
                return _reported(read(key, True, delimiter=mark), text)
    if layout.header:
        return _reported(read(None, True, delimiter=trained.delimiter), text)
    labelled = _labelled_rows(text, trained, layout.numeric)
    if labelled is None and is_txt and layout.label is None and not columns[1:]:
        # A blank line is an empty text, so that row k is line k.
        return single_column(text, False, blanks=True)._replace(names=[column], has_header=True)
    if labelled is None and trained.header and layout.header is None:
        raise InputError(
            f"it has no header with the column {column!r}, as the training table had. Name its "
            "column with dataset.text or dataset.image, or set dataset.header=false."
        )
    sheet = read(None, False, delimiter=labelled or trained.delimiter, spaces=False)
    return _reported(with_trained_names(sheet, layout, columns), text)


def with_trained_names(sheet: Sheet, layout: Layout, needed: Sequence[str]) -> Sheet:
    """A table with no header has the training table's columns in their order, or some of them."""
    if sheet.has_header:
        return sheet
    trained, label = _trained(layout), _trained(layout).parts.get("label")
    least = {*needed, *([label] if layout.label is not None else [])}
    choices = [
        trained.columns,
        [name for name in trained.columns if name != label or name in least],
        [name for name in trained.columns if name in least or name == trained.parts.get("id")],
        [name for name in trained.columns if name in least] or list(needed),
    ]
    for names in choices:
        if len(names) == len(sheet.names):
            return sheet._replace(names=list(names), has_header=True)
    counts = " or ".join(map(str, dict.fromkeys(len(names) for names in choices if names)))
    raise line_error(
        sheet.lines[0],
        f"it has {len(sheet.names)} cells, and no header names the model's columns. Without one, "
        f"a row needs {counts} cells, in the order of the training table.",
    )


def _head(text: Lines, syntax: Syntax, count: int = TITLE_LINES) -> list[Record]:
    return list(islice(records_of(text, syntax, False), count))


def _trained(layout: Layout) -> Dialect:
    assert layout.trained is not None
    return layout.trained


def _quotes(text: Lines, layout: Layout, usual: bool | str | None) -> bool | str | None:
    """The training table's single quotes, unless this file has double ones in their place."""
    if layout.quotes is not None or _trained(layout).quotes != "single":
        return usual if layout.quotes is None else layout.quotes
    first = re.search(rb"""(?m)(^|[,;|\t]) *(['"])""", text.content)
    return None if first and first[2] == b'"' else "single"


def _delimiters(trained: Dialect) -> list[str]:
    return list(dict.fromkeys(trained.delimiter + DELIMITERS + " " * (not trained.items)))


def _labelled_rows(text: Lines, trained: Dialect, numeric: bool) -> str | None:
    """The delimiter at which the lines fall into the training table's columns, labels included."""
    if (label := trained.parts.get("label")) not in trained.columns:
        return None
    place, width = trained.columns.index(label), len(trained.columns)
    is_label = is_number if numeric else trained.classes.__contains__
    for mark in _delimiters(trained):
        rows = _head(text, Syntax(mark, False, trained.quotes), SAMPLE)
        whole = [row for row in rows if len(row.cells) == width]
        if rows and mark == "\t" == trained.delimiter and whole == rows and not trained.header:
            return mark
        known = [row for row in whole if is_label(tidy(row.cells[place]))]
        if 2 * len(known) > len(rows) and not (trained.header and known[0] is not rows[0]):
            return mark
    return None


def _reported(sheet: Sheet, text: Lines) -> Sheet:
    """Rows are named by their numbers, so a line that is none must not go unmentioned."""
    gaps = np.flatnonzero(np.asarray(sheet.lines[1:]) > np.asarray(sheet.last_lines[:-1]) + 1)
    skipped = [
        n for row in gaps.tolist() for n in range(sheet.last_lines[row] + 1, sheet.lines[row + 1])
    ]
    below = range(sheet.last_lines[-1] + 1, len(text) + 1)
    if skipped := skipped + [line for line in below if text[line - 1].strip()]:
        log.warning(
            "Left out %d lines that are empty or comments, from line %d.", len(skipped), skipped[0]
        )
    return sheet
