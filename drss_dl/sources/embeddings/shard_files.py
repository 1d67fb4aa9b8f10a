"""A file of embeddings, opened for streaming: .npy, safetensors, or Parquet with a list column."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.shards import (
    BATCH_VALUES,
    SHARD_VALUES,
    ArrayShard,
    FileShard,
    Shard,
    row_ranges,
)
from drss_dl.sources.tables.arrays import Stored, feature_array, from_tensor, read_arrays
from drss_dl.sources.tables.content import format_of
from drss_dl.sources.tables.schema import Layout, Table
from drss_dl.sources.tables.sheets import holds_numbers

KINDS = ("npy", "safetensors", "parquet")
FLOATS = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32, "F64": torch.float64}
SAFETENSORS_TYPES = FLOATS | {"I8": torch.int8, "U8": torch.uint8}


class ShardFile(NamedTuple):
    shards: list[Shard]
    width: int
    columns: dict[str, Stored]  # the file's other arrays, which are read on request

    @property
    def size(self) -> int:
        return sum(map(len, self.shards))

    def table(self, layout: Layout) -> Table:
        """The labels, weights, groups and ids, beside a stand-in for the features."""
        nothing = Stored((self.size, 1), lambda: np.zeros((self.size, 1)))
        return read_arrays(self.columns | {"the file": nothing}, replace(layout, array="the file"))


def open_shard_file(path: Path, array: str | None) -> ShardFile:
    stamp = _stamp(path)
    found = {"npy": _npy, "safetensors": _safetensors, "parquet": _parquet}[kind_of(path)](
        path, array
    )
    return ShardFile([_Stamped(shard, path, stamp) for shard in found.shards], *found[1:])


def kind_of(path: Path) -> str:
    with path.open("rb") as file:
        kind = format_of(file)
    if kind not in KINDS:
        raise InputError(
            "it is damaged, or is not an uncompressed .npy, safetensors or Parquet file."
        )
    return kind


@dataclass(frozen=True)
class _Stamped:
    """The rows' checksum would miss a change to the labels beside them."""

    shard: Shard
    path: Path
    stamp: tuple[int, int]

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def first_row(self) -> int:
        return self.shard.first_row

    def __len__(self) -> int:
        return len(self.shard)

    def batches(self) -> Iterator[Tensor]:
        if _stamp(self.path) != self.stamp:
            raise InputError("it has changed since it was first read.")
        yield from self.shard.batches()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _npy(path: Path, array: str | None) -> ShardFile:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"it is damaged, or holds no plain numbers ({error}).") from None
    _require_matrix(values.shape, values.dtype.kind in "fiu" and values.itemsize <= 8, values.dtype)
    if values.flags.c_contiguous and values.dtype.isnative:
        dtype = torch.from_numpy(np.empty(0, values.dtype)).dtype
        return ShardFile(_cut(path, values.offset, values.shape, dtype), values.shape[1], {})
    runs = row_ranges(len(values), values.shape[1], SHARD_VALUES)
    return ShardFile(
        [ArrayShard(values[r.start : r.stop], r.start) for r in runs], values.shape[1], {}
    )


def safetensors_header(path: Path) -> tuple[int, dict[str, Any]]:
    """Where the tensors' bytes begin, and the header, which the library has found sound."""
    try:
        with safe_open(path, framework="pt"), path.open("rb") as file:
            size = int.from_bytes(file.read(8), "little")
            return 8 + size, json.loads(file.read(size))
    except SafetensorError as error:
        raise InputError(f"it is damaged ({error}).") from None


def _safetensors(path: Path, array: str | None) -> ShardFile:
    def read(name: str) -> np.ndarray:
        with safe_open(path, framework="pt") as file:
            return from_tensor(file.get_tensor(name)).copy()

    start, header = safetensors_header(path)
    header.pop("__metadata__", None)
    arrays = {
        name: Stored(tuple(own["shape"]), partial(read, name)) for name, own in header.items()
    }
    own = header[name := feature_array(arrays, array)]
    shape = arrays.pop(name).shape
    _require_matrix(shape, own["dtype"] in SAFETENSORS_TYPES, own["dtype"])
    offset, dtype = start + own["data_offsets"][0], SAFETENSORS_TYPES[own["dtype"]]
    return ShardFile(_cut(path, offset, shape, dtype), shape[1], arrays)


def _require_matrix(shape: tuple[int, ...], numeric: bool, dtype: object) -> None:
    if len(shape) != 2 or not shape[1] or not numeric:
        raise InputError(f"it holds {dtype} in the shape {shape}, and not a matrix of numbers.")


def _cut(path: Path, offset: int, shape: tuple[int, ...], dtype: torch.dtype) -> list[Shard]:
    count, width = shape
    return [
        FileShard(path, offset + r.start * width * dtype.itemsize, (len(r), width), dtype, r.start)
        for r in row_ranges(count, width, SHARD_VALUES)
    ]


@contextmanager
def opened_parquet(path: Path) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        # With a buffer, a large row group is not read at once.
        options = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
        with pq.ParquetFile(path, **options) as file:
            yield file
    except FileNotFoundError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is damaged ({error}).") from None


def _parquet(path: Path, array: str | None) -> ShardFile:
    def read(name: str) -> np.ndarray:
        with opened_parquet(path) as file:
            column = file.read([name])[name]
        if column.null_count:
            raise InputError(f"the column {name!r} has empty cells.")
        values: np.ndarray = column.to_numpy()
        return values.astype(str) if values.dtype.kind == "O" else values

    with opened_parquet(path) as file:
        schema, count = file.schema_arrow, file.metadata.num_rows
        lists = [field.name for field in schema if holds_numbers(field.type)]
        if array is not None and array not in lists:
            raise unknown_name("list column", array, lists)
        if array is None and len(lists) != 1:
            raise InputError(
                f"it has {len(lists)} columns of lists of numbers, where one is needed."
                + f" Choose with dataset.array: {', '.join(lists)}" * bool(lists)
            )
        name, shards, row, width = array or lists[0], list[Shard](), 0, 0
        if count:
            width = len(next(file.iter_batches(1, columns=[name]))[0][0].as_py() or ())
            _require_matrix((count, width), True, "lists")
        groups: list[int] = []
        for number in range(file.num_row_groups):  # small row groups share a shard
            groups.append(number)
            size = sum(file.metadata.row_group(own).num_rows for own in groups)
            if size * width >= SHARD_VALUES or number == file.num_row_groups - 1:
                shards.append(_ParquetShard(path, name, tuple(groups), (size, width), row))
                groups, row = [], row + size
    others = (field.name for field in schema if not field.type.num_fields)
    return ShardFile(shards, width, {own: Stored((count,), partial(read, own)) for own in others})


@dataclass(frozen=True)
class _ParquetShard:
    path: Path
    column: str
    row_groups: tuple[int, ...]
    shape: tuple[int, int]
    first_row: int

    @property
    def name(self) -> str:
        return str(self.path)

    def __len__(self) -> int:
        return self.shape[0]

    def batches(self) -> Iterator[Tensor]:
        from pyarrow.compute import list_value_length

        width = self.shape[1]
        with opened_parquet(self.path) as file:
            size = max(1, BATCH_VALUES // width)
            for batch in file.iter_batches(size, list(self.row_groups), [self.column], False):
                lists = batch[0]
                if lists.null_count or (list_value_length(lists).to_numpy() != width).any():
                    raise InputError(f"the lists in {self.column!r} are not all of one length.")
                values = lists.flatten().to_numpy(zero_copy_only=False, writable=True)
                yield torch.from_numpy(values.reshape(-1, width))
