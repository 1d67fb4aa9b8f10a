"""A DataFrame, arrays or texts as the bytes of a Parquet file, so that one reader serves both."""

import io
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, as_array, check_matrix, column_names
from drss_dl._support.storage import as_path
from drss_dl.formats.tables.content import Content, Source
from drss_dl.formats.tables.frames import as_arrow
from drss_dl.formats.tables.joining import delimited_text
from drss_dl.formats.tables.schema import Dialect
from drss_dl.formats.tables.sheets import holds_numbers

DELIMITERS = {".csv": ",", ".tsv": "\t"}


def as_source(data: Any, item: str | Sequence[str] = "text", label: str = "label") -> Source:
    """`item` and `label` name the columns of data that has no names of its own."""
    if isinstance(data, Content):
        return data
    if isinstance(data, str | os.PathLike):
        return as_path(data)
    is_pair = isinstance(data, tuple) and len(data) in (2, 3) and not np.isscalar(data[0])
    names = "X", label, "weight"
    parts = dict(
        data if isinstance(data, Mapping) else zip(names, data if is_pair else [data], strict=False)
    )
    try:
        columns = _columns(parts.pop("X"), item) if "X" in parts else []
        columns += [
            (name, pa.array(as_array(own), from_pandas=True)) for name, own in parts.items()
        ]
        table = pa.table([own for _, own in columns], [name for name, _ in columns])
        pq.write_table(table, buffer := io.BytesIO(), compression="none", use_dictionary=False)
    except pa.ArrowException as error:
        raise InputError(f"The data is not one table: {error}") from None
    return Content(Path("the data in memory"), buffer.getvalue())


def converted(table: Any, target: Path, like: Dialect | None = None) -> bytes:
    """Data from memory has no format of its own, so the name of its copy chooses one.

    `like` is the dialect of a file with the same ending, whose place the copy may take.
    """
    suffix, buffer = target.suffix.lower(), io.BytesIO()
    if suffix == ".parquet":
        pq.write_table(table, buffer)
    elif suffix == ".npz":
        arrays: dict[str, Any] = {name: _as_numpy(table[name]) for name in table.column_names}
        np.savez(buffer, **arrays)
    elif suffix == ".jsonl":
        for row in table.to_pylist():
            buffer.write(f"{json.dumps(row, ensure_ascii=False, default=str)}\n".encode())
    elif like or suffix in DELIMITERS:
        return _delimited(table, target, like or Dialect((), True, DELIMITERS[suffix]))
    else:
        raise InputError(f"End the name {target.name} with .csv, .tsv, .jsonl, .parquet or .npz.")
    return buffer.getvalue()


def _delimited(table: Any, target: Path, dialect: Dialect) -> bytes:
    columns: dict[str, Any] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if holds_numbers(column.type):
            columns |= {f"{name}{n}": pa.array(own) for n, own in enumerate(_as_numpy(column).T)}
        else:
            columns[name] = column
    for name, column in columns.items():
        is_float = pa.types.is_floating(column.type)
        try:
            text = (column.cast(pa.float64()) if is_float else column).cast(pa.string())
        except pa.ArrowException as error:
            raise InputError(f"{target.name} cannot hold the column {name!r} ({error}).") from None
        columns[name] = pc.replace_substring(text, ".", dialect.decimal) if is_float else text
    rows = (row for batch in pa.table(columns).to_batches(4096) for row in batch.to_pylist())
    return delimited_text(list(columns), rows, dialect)


def _columns(X: Any, item: str | Sequence[str]) -> list[tuple[str, Any]]:
    if column_names(X) is not None:
        table = as_arrow(X)
        return list(zip(table.column_names, table.columns, strict=True))
    if not hasattr(X, "shape") or len(X.shape) == 1:
        if not hasattr(X, "__len__") or not len(X := list(X)):
            raise InputError(f"The data must be a path, a DataFrame or arrays, not {X!r:.80}.")
        if all(isinstance(own, str | os.PathLike) for own in X):
            first, *others = [item] if isinstance(item, str) else item
            return [(first, list(map(str, X))), *((name, [""] * len(X)) for name in others)]
    matrix = check_matrix(X, CPU).contiguous().numpy()
    return [("X", pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1]))]


def _as_numpy(column: Any) -> np.ndarray:
    if not holds_numbers(column.type):
        values = np.asarray(column.to_numpy())
        if values.dtype.kind != "O":
            return values
        return np.array(["" if value is None else str(value) for value in values])
    return np.asarray(column.combine_chunks().flatten()).reshape(len(column), -1)
