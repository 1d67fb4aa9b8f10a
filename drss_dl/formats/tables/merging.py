"""The staying rows of tables in different formats, as one Arrow table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.cells import plain_numbers, without_thousands
from drss_dl.formats.tables.features import numbers_and_gaps
from drss_dl.formats.tables.joining import Rows, common_parts, with_all_rows
from drss_dl.formats.tables.schema import Table
from drss_dl.formats.tables.sheet import Cells
from drss_dl.formats.tables.vectors import holds_vectors


def merged_table(pieces: Sequence[Rows]) -> Any:
    """None if that would lose a column, or change what one means."""
    tables = [piece.table for piece in pieces]
    if common_parts(tables) is None or any(t.sheet.unread or t.sheet.class_names for t in tables):
        return None
    named = next((table.feature_names for table in tables if table.has_cells), None)
    spellings, parts = dict[str, str](), []
    for table, stays, labels in map(with_all_rows, pieces):
        has_twins = len(set(map(str.casefold, table.sheet.names))) < len(table.sheet.names)
        if has_twins or (table.rows is not None and not table.has_cells):
            return None
        try:
            columns = _vectors(table, named) | _columns(table, labels)
        except InputError:  # in a row with no label, whose cells were never read
            return None
        names = [spellings.setdefault(name.casefold(), name) for name in columns]
        parts.append(pa.table(list(columns.values()), names).filter(stays))
    texts = {field.name for part in parts for field in part.schema if field.type == pa.string()}
    parts = [_with_texts(part, texts) for part in parts]
    try:
        return pa.concat_tables(parts, promote_options="permissive")
    except pa.ArrowException:
        return None


def _vectors(table: Table, named: Sequence[str] | None) -> dict[str, Any]:
    """A matrix takes the names that another table has for its columns."""
    if table.has_cells:
        return {}
    if named is None:
        return {"X": pa.FixedSizeListArray.from_arrays(table.X.ravel(), table.X.shape[1])}
    if len(named) != table.X.shape[1]:
        raise InputError("its vectors are not the other table's columns.")
    return dict(zip(named, map(pa.array, table.X.T), strict=True))


def _columns(table: Table, labels: Mapping[int, Any]) -> dict[str, Any]:
    assert table.dialect is not None
    sheet, parts, columns = table.sheet, table.dialect.parts, {}
    numeric = [n for n in table.feature_names if table.has_cells and n not in table.categories]
    numeric += [parts["weight"]] if "weight" in parts else []
    numeric += [parts["label"]] if np.asarray(table.labels).dtype.kind in "iuf" else []
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        if not table.has_cells and holds_vectors(cells.some(10)):
            continue
        if name == parts["label"] and labels:
            cells = Cells([str(labels.get(row, cell)) for row, cell in enumerate(cells)])
            if name in numeric:
                cells = Cells([cell.replace(".", table.dialect.decimal) for cell in cells])
        is_spelt = not cells.is_typed and name.casefold() in map(str.casefold, numeric)
        columns[name] = _numbers(cells, table, name) if is_spelt else cells.values
    return columns


def _numbers(cells: Cells, table: Table, name: str) -> Any:
    assert table.dialect is not None
    with suppress(pa.ArrowInvalid):
        return cells.values.cast(pa.int64())
    plain = plain_numbers(without_thousands(cells))
    values = numbers_and_gaps(plain, table.sheet.lines, name, table.dialect.decimal)
    return pa.array(values, mask=np.isnan(values))


def _with_texts(table: Any, texts: set[str]) -> Any:
    """A column that is text in one table, such as the ids of a CSV file, is text in all."""
    names = table.column_names
    return pa.table([Cells(table[n]).arrow if n in texts else table[n] for n in names], names)
