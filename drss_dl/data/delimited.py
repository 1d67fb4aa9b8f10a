"""CSV and TSV: giving each column its part."""

import logging
from collections import Counter

import numpy as np

from drss_dl.data.cells import find_decimal_mark, is_number, to_labels, to_numbers
from drss_dl.data.records import Sheet, read_sheet
from drss_dl.data.table import Column, Layout, Table
from drss_dl.data.text import line_error
from drss_dl.errors import InputError, unknown_name
from drss_dl.memory import require_dense_fits

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
PARTS = ("label", "weight", "group", "id")


def read_delimited(text: list[str], layout: Layout) -> Table:
    key = layout.features[-1] if layout.features else layout.label
    sheet = read_sheet(
        text, key if isinstance(key, str) and not is_number(key) else None, layout.header
    )
    lines = [row.line for row in sheet.rows]
    columns = list(zip(*(row.cells for row in sheet.rows), strict=True))
    parts = _assign_parts(sheet, layout)
    features = _feature_columns(sheet, layout, columns, set(parts.values()))
    if sheet.doubtful and 0 not in features:
        raise line_error(
            sheet.doubtful[0].line,
            "it may be a comment, or a row whose first cell starts with '#'. "
            "Quote that cell, or delete the line.",
        )
    require_dense_fits(len(lines), len(features), "it")
    numeric = [columns[i] for i in features + ([parts["weight"]] if "weight" in parts else [])]
    if layout.decimal is None:
        mark = find_decimal_mark(numeric, lines, "," if sheet.delimiter == ";" else ".")
    elif (mark := DECIMAL_MARKS.get(layout.decimal, "")) == "":
        raise unknown_name("dataset.decimal", layout.decimal, ["point", "comma"])

    def numbers(position: int) -> np.ndarray:
        return to_numbers(columns[position], lines, f"column {sheet.names[position]!r}", mark)

    def labels(part: str) -> np.ndarray | None:
        if part not in parts:
            return None
        return to_labels(columns[parts[part]], lines, f"the {part}", mixed=part == "group")

    weights = numbers(parts["weight"]) if "weight" in parts else None
    if weights is not None and (weights < 0).any():
        raise line_error(lines[(weights < 0).argmax()], "the weight is negative.")
    return Table(
        np.column_stack([numbers(position) for position in features]),
        [sheet.names[position] for position in features],
        labels=labels("label"),
        weights=weights,
        groups=labels("group"),
        ids=_ids(columns[parts["id"]], lines) if "id" in parts else None,
        lines=lines,
    )


def find_column(sheet: Sheet, column: Column, setting: str) -> int:
    """A column by its position, its name, or its name in another case."""
    names = sheet.names
    if isinstance(column, int):
        if not -len(names) <= column < len(names):
            raise InputError(f"{setting}={column}, but there are only {len(names)} columns.")
        return column % len(names)
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [
        i for i, name in enumerate(names) if name.casefold() == str(column).casefold()
    ]
    if len(found) > 1:
        raise InputError(f"its header has {len(found)} columns called {column!r}.")
    if not found and not sheet.has_header:
        raise line_error(
            sheet.rows[0].line,
            f"it is no header, so no column is called {column!r}. "
            f"Give a position from 0, or -1 for the last, as in {setting}=-1.",
        )
    if not found:
        raise InputError(f"{unknown_name('column', column, names)} (This is for {setting}.)")
    return found[0]


def _assign_parts(sheet: Sheet, layout: Layout) -> dict[str, int]:
    chosen = {part: getattr(layout, part) for part in PARTS if getattr(layout, part) is not None}
    parts = {part: find_column(sheet, column, f"dataset.{part}") for part, column in chosen.items()}
    if "weight" in parts and parts["weight"] == parts.get("label"):
        raise InputError("the label and the weight cannot be the same column.")
    return parts


def _feature_columns(
    sheet: Sheet, layout: Layout, columns: list[tuple[str, ...]], taken: set[int]
) -> list[int]:
    if layout.features is not None:
        if not sheet.has_header and len(sheet.names) == len(layout.features):
            return list(range(len(sheet.names)))
        return [find_column(sheet, name, "the model's features") for name in layout.features]
    taken = taken | {find_column(sheet, column, "dataset.ignore") for column in layout.ignore}
    features = []
    for position, name in enumerate(sheet.names):
        if position in taken or not (any(columns[position]) or (name and sheet.has_header)):
            continue  # the second is what a delimiter at the end of every line leaves
        if position == 0 and name in ("", "Unnamed: 0"):
            log.warning("Left out the first column: with no name, it is taken for a row index.")
            continue
        if name.casefold() in PARTS:
            log.warning("The column %r counts as a feature. See dataset.%s.", name, name.casefold())
        features.append(position)
    if not features:
        raise InputError("it has no feature columns.")
    name, count = Counter(sheet.names[position] for position in features).most_common(1)[0]
    if count > 1:
        raise InputError(f"its header has {count} columns called {name!r}.")
    return features


def _ids(cells: tuple[str, ...], lines: list[int]) -> tuple[str, ...]:
    seen: dict[str, int] = {}
    for line, cell in zip(lines, cells, strict=True):
        if not cell:
            raise line_error(line, "the id is empty.")
        if seen.setdefault(cell, line) != line:
            raise line_error(line, f"the id {cell!r} is also that of line {seen[cell]}.")
    return cells
