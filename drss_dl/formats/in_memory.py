"""A DataFrame, arrays or texts as the bytes of a Parquet file, so that one reader serves both."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, as_array, check_matrix, column_names
from drss_dl._support.storage import as_path
from drss_dl.formats.tables.content import Content, Source
from drss_dl.formats.tables.frames import as_arrow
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


def converted(stored: bytes, target: Path) -> bytes:
    """Data from memory has no format of its own, so the name of its copy chooses one."""
    table, suffix, buffer = pq.read_table(io.BytesIO(stored)), target.suffix.lower(), io.BytesIO()
    arrays = {name: _as_numpy(table[name]) for name in table.column_names}
    if suffix == ".parquet":
        pq.write_table(table, buffer)
    elif suffix == ".npz":
        np.savez(
            buffer, **{n: v.astype(str) if v.dtype.kind == "O" else v for n, v in arrays.items()}
        )
    elif suffix in DELIMITERS:
        columns = {name: table[name] for name, own in arrays.items() if own.ndim == 1}
        wide = {
            f"{name}{n}": v
            for name, own in arrays.items()
            if own.ndim == 2
            for n, v in enumerate(own.T)
        }
        try:
            csv.write_csv(
                pa.table(wide | columns), buffer, csv.WriteOptions(delimiter=DELIMITERS[suffix])
            )
        except pa.ArrowException as error:
            raise InputError(f"{target.name} cannot hold these columns ({error}).") from None
    else:
        raise InputError(f"End the name {target.name} with .csv, .tsv, .parquet or .npz.")
    return buffer.getvalue()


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
        return np.asarray(column.to_numpy())
    return np.asarray(column.combine_chunks().flatten()).reshape(len(column), -1)
