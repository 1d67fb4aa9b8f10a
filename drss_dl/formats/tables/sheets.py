"""Workbooks, ARFF and Parquet as sheets, so that one reader gives every column its part."""

import json
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.content import require_within_limit
from drss_dl.formats.tables.header import SAMPLE, Record, below_padded_title, find_header
from drss_dl.formats.tables.parquet import opened_parquet, unpacked_sizes
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheet import Cells, Sheet, is_numeric, no_rows, positions, sheet_of_rows

BYTES_PER_CELL = 8  # as text, toward the limit on a file's content


def workbook_sheet(file: IO[bytes], layout: Layout) -> Any:
    """The sheet with the data, whose formulas give their stored results."""
    import openpyxl

    require_within_limit(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (KeyError, ValueError, SyntaxError, TypeError) as error:
        raise InputError(f"the workbook is damaged ({error}).") from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # which the file may overstate
    names = [
        s.title
        for s in book.worksheets
        if any(any(row) for row in s.iter_rows(max_row=50, values_only=True))
    ]
    name = layout.sheet
    if "sheet" in layout.optional and str(name) not in book.sheetnames:
        name = None
    if name is None and len(names) != 1:
        raise InputError(
            f"it has {len(names)} sheets with data. Choose with dataset.sheet: {', '.join(names)}"
        )
    if name is not None and str(name) not in book.sheetnames:
        raise unknown_name("sheet", name, book.sheetnames)
    return book[names[0] if name is None else str(name)]


def read_workbook(file: IO[bytes], layout: Layout, key: str | None, header: bool | None) -> Sheet:
    rows, width = {}, 0
    for line, values in enumerate(workbook_sheet(file, layout).iter_rows(values_only=True), 1):
        if any(value is not None and str(value).strip() for value in values):
            rows[line], width = values, max(width, len(values))
            require_within_limit(BYTES_PER_CELL * len(rows) * width)
    rows = {line: (*values, *[None] * (width - len(values))) for line, values in rows.items()}
    head = [Record(line, as_cells(rows[line]), False, line) for line in islice(rows, SAMPLE)]
    first, names = find_header(below_padded_title(head, key), width, key, header)
    lines = [line for line in rows if line >= first.line + bool(names)]
    return _typed_sheet(names, [rows[line] for line in lines], lines)


def _typed_sheet(names: list[str] | None, rows: Sequence[Any], lines: Sequence[int]) -> Sheet:
    if not rows:
        raise no_rows(names)
    columns = [_typed_cells(values) for values in zip(*rows, strict=True)]
    return Sheet(names or positions(len(columns)), bool(names), columns, lines, lines)


def _typed_cells(values: Sequence[Any]) -> Cells:
    if {type(value) for value in values if value is not None} in ({int}, {float}, {int, float}):
        with suppress(pa.ArrowInvalid, OverflowError):  # as for a long id, which keeps its digits
            return Cells(pa.array(values))
    return Cells(as_cells(values))


def is_arff(text: Sequence[str]) -> bool:
    first = next((line for line in map(str.strip, text) if line and line[0] != "%"), "")
    return first.lower().startswith("@relation")


def read_arff(text: Sequence[str]) -> Sheet:
    import arff

    starts = [line.strip().lower() for line in text]
    header = next(
        (number for number, line in enumerate(starts) if line.startswith("@data")), len(text)
    )
    lines = [n + 1 for n, line in enumerate(starts) if n > header and line and line[0] != "%"]
    require_within_limit(
        BYTES_PER_CELL * len(lines) * sum(s.startswith("@attribute") for s in starts)
    )
    try:
        content = arff.loads("\n".join(line.strip() for line in text))
    except (arff.ArffException, ValueError) as error:
        raise InputError(f"it is not valid ARFF: {error}") from None
    names = [name for name, _ in content["attributes"]]
    words = [name for name, kind in content["attributes"] if isinstance(kind, list)]
    return sheet_of_rows(names, map(as_cells, content["data"]), lines)._replace(words=words)


def parquet_table(file: IO[bytes]) -> Any:
    with opened_parquet(file) as source:
        groups = [source.metadata.row_group(i) for i in range(source.num_row_groups)]
        values = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
        rows = max(1, source.metadata.num_rows)
        require_dense_fits(rows, values // rows, "it")
        require_within_limit(sum(group.total_byte_size for group in groups) // 2)
        size = 0
        for own in unpacked_sizes(file):
            require_within_limit((size := size + own.total) // 2)
        return pa.Table.from_batches(source.iter_batches(batch_size=1024), source.schema_arrow)


def split_parquet(
    table: Any, array: str | None, matrix: bool = True
) -> tuple[Sheet, np.ndarray | None]:
    """The plain columns, and the matrix in a list column if there is one."""
    lists = [field.name for field in table.schema if holds_numbers(field.type)]
    if array is not None and array not in lists:
        raise unknown_name("list column", array, lists)
    if matrix and array is None and lists[1:]:
        raise InputError(
            f"it has several list columns. Choose with dataset.array: {', '.join(lists)}"
        )
    plain = [f.name for f in table.schema if not (pa.types.is_nested(f.type) or _is_binary(f.type))]
    require_within_limit(BYTES_PER_CELL * len(table) * len(plain))
    if not (lines := range(1, len(table) + 1)):
        raise InputError("it holds no rows.")
    unread = [name for name in table.column_names if name not in (*plain, *lists * matrix)]
    sheet = Sheet(plain, True, [_cells(table[name]) for name in plain], lines, lines)
    sheet = sheet._replace(unread=unread, class_names=class_names(table.schema))
    if not lists or not matrix:
        return sheet, None
    column = table[array or lists[0]].combine_chunks()
    if column.null_count or len(np.unique(pc.list_value_length(column))) != 1:
        raise InputError(f"the lists in {array or lists[0]!r} are not all of one length.")
    return sheet, column.flatten().to_numpy(zero_copy_only=False).reshape(len(table), -1)


def class_names(schema: Any) -> dict[str, list[str]]:
    """Of the columns that Hugging Face's datasets has declared to be a ClassLabel."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        labels = {name: own for name, own in features.items() if "names" in own}
        return {name: list(map(str, own["names"])) for name, own in labels.items()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def _cells(column: Any) -> Cells:
    if is_numeric(column.type):
        return Cells(column.cast(pa.float64()) if pa.types.is_floating(column.type) else column)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return Cells(pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")))
    parts = (pa.array(as_cells(_values(part)), pa.string()) for part in column.chunks)
    return Cells(pa.chunked_array(parts, pa.string()))


def _values(column: Any) -> Any:
    try:
        return column.to_pylist()
    except ValueError:  # Python's times have no nanoseconds, and pandas may not be there
        kind = column.type
        if pa.types.is_timestamp(kind):
            return column.cast(pa.timestamp("ns")).cast(pa.string()).to_pylist()
        coarser = pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
        return column.cast(coarser, safe=False).to_pylist()


def binary_columns(table: Any) -> dict[str, list[Any]]:
    """Those of bytes, or of the hub's records of an image's bytes and its path."""
    found = {}
    for field in table.schema:
        if pa.types.is_struct(field.type) and field.type.get_field_index("bytes") >= 0:
            cells = (cell or {} for cell in table[field.name].to_pylist())
            found[field.name] = [cell.get("bytes") or cell.get("path") for cell in cells]
        elif _is_binary(field.type):
            found[field.name] = table[field.name].to_pylist()
    return found


def _is_binary(kind: Any) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def holds_numbers(kind: Any) -> bool:
    """Whether it is a type of lists of numbers."""
    item = getattr(kind, "value_field", None)
    return item is not None and is_numeric(item.type)


def matrix_sheet(matrix: np.ndarray) -> Sheet:
    require_within_limit(BYTES_PER_CELL * matrix.size)
    if not matrix.size:
        raise no_rows(None)
    if matrix.dtype.kind == "f":
        columns = [Cells(pa.array(values)) for values in matrix.T.astype(np.float64)]
    else:
        columns = [_typed_cells(values.tolist()) for values in matrix.T]
    lines = range(1, len(matrix) + 1)
    return Sheet(positions(len(columns)), False, columns, lines, lines)


def as_cells(values: Iterable[Any]) -> list[str]:
    return ["" if value is None else str(value).strip() for value in values]
