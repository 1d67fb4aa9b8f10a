"""A file of embeddings, opened for streaming: .npy, safetensors, or Parquet with a list column."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.storage import Stamp, digest_file
from drss_dl.formats.tables.arrays import (
    Stored,
    feature_array,
    from_tensor,
    read_parts,
    safetensors_header,
)
from drss_dl.formats.tables.cells import LONGEST_LABEL
from drss_dl.formats.tables.content import format_of, require_within_limit
from drss_dl.formats.tables.filtering import WRITERS, write_npy
from drss_dl.formats.tables.parquet import opened_parquet, unpacked_sizes
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.formats.tables.sheets import holds_numbers
from drss_dl.rows.shards import (
    BATCH_VALUES,
    SHARD_VALUES,
    ArrayShard,
    FileShard,
    Shard,
    row_ranges,
)

KINDS = ("npy", "safetensors", "parquet")
FLOATS = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32, "F64": torch.float64}
INTEGERS = {"I8": torch.int8, "I16": torch.int16, "I32": torch.int32, "I64": torch.int64}
SAFETENSORS_TYPES = FLOATS | INTEGERS | {"U8": torch.uint8}


class _Contents(NamedTuple):
    shards: list[Shard]
    width: int
    columns: dict[str, Stored]  # the file's other arrays, which are read on request


class ShardFile:
    """All that is read from it, its hash included, is of the file as it was when it was opened."""

    def __init__(self, path: Path, array: str | None) -> None:
        self.path, self.stamp = path.absolute(), Stamp(path)
        self.kind = kind_of(path)
        readers = {"npy": _npy, "safetensors": _safetensors, "parquet": _parquet}
        shards, self.width, self.columns = readers[self.kind](self.path, array)
        self.shards: list[Shard] = [_Stamped(shard, self.stamp) for shard in shards]
        self.size = sum(map(len, shards))

    @cached_property
    def sha256(self) -> str:
        digest = digest_file(self.path)
        self.stamp.require_unchanged()
        return digest

    def table(self, layout: Layout, shared: dict[str, str]) -> Table:
        """The labels, weights, groups and ids. `shared` has the columns of a single value."""
        columns = self.columns | {
            name: Stored((self.size,), partial(np.full, self.size, value))
            for name, value in shared.items()
            if name not in self.columns
        }
        return read_parts(columns, layout, self.size)

    def write_reduced(self, layout: Layout, stays: np.ndarray, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file, self.path.open("rb") as source:
            if self.kind == "npy":
                write_npy(np.load(self.path, mmap_mode="r"), stays, file)
            else:
                WRITERS[self.kind](source, layout, stays, file)
        self.stamp.require_unchanged()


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
    stamp: Stamp

    @property
    def name(self) -> str:
        return str(self.stamp.path)

    @property
    def first_row(self) -> int:
        return self.shard.first_row

    def __len__(self) -> int:
        return len(self.shard)

    def batches(self) -> Iterator[Tensor]:
        if self.stamp.has_changed():
            raise InputError("it has changed since it was first read.")
        yield from self.shard.batches()
        if self.stamp.has_changed():
            raise InputError("it has changed since it was first read.")


def _npy(path: Path, array: str | None) -> _Contents:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"it is damaged, or holds no plain numbers ({error}).") from None
    _require_matrix(values.shape, values.dtype.kind in "fiu" and values.itemsize <= 8, values.dtype)
    if values.flags.c_contiguous and values.dtype.isnative:
        dtype = torch.from_numpy(np.empty(0, values.dtype)).dtype
        return _Contents(_cut(path, values.offset, values.shape, dtype), values.shape[1], {})
    runs = row_ranges(len(values), values.shape[1], SHARD_VALUES)
    return _Contents(
        [ArrayShard(values[r.start : r.stop], r.start) for r in runs], values.shape[1], {}
    )


def _safetensors(path: Path, array: str | None) -> _Contents:
    def read(name: str) -> np.ndarray:
        with safe_open(path, framework="pt") as file:
            return from_tensor(file.get_tensor(name)).copy()

    try:
        with safe_open(path, framework="pt"), path.open("rb") as file:
            start, header = safetensors_header(file)
    except SafetensorError as error:
        raise InputError(f"it is damaged ({error}).") from None
    header.pop("__metadata__", None)
    arrays = {
        name: Stored(tuple(own["shape"]), partial(read, name)) for name, own in header.items()
    }
    own = header[name := feature_array(arrays, array)]
    shape = arrays.pop(name).shape
    _require_matrix(shape, own["dtype"] in SAFETENSORS_TYPES, own["dtype"])
    offset, dtype = start + own["data_offsets"][0], SAFETENSORS_TYPES[own["dtype"]]
    return _Contents(_cut(path, offset, shape, dtype), shape[1], arrays)


def _require_matrix(shape: tuple[int, ...], numeric: bool, dtype: object) -> None:
    if len(shape) != 2 or not shape[1] or not numeric:
        raise InputError(f"it holds {dtype} in the shape {shape}, and not a matrix of numbers.")


def _cut(path: Path, offset: int, shape: tuple[int, ...], dtype: torch.dtype) -> list[Shard]:
    count, width = shape
    return [
        FileShard(path, offset + r.start * width * dtype.itemsize, (len(r), width), dtype, r.start)
        for r in row_ranges(count, width, SHARD_VALUES)
    ]


def _parquet(path: Path, array: str | None) -> _Contents:
    def read(name: str) -> np.ndarray:
        for size in unpacked_sizes(path, name):
            if size.longest > LONGEST_LABEL:  # NumPy gives each cell the room of the longest
                require_within_limit(4 * size.longest * count)
        with opened_parquet(path) as file:
            column = file.read([name])[name]
        if column.null_count:
            row = column.is_null().index(True).as_py() + 1
            raise InputError(f"the column {name!r} is empty in row {row}.")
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
    return _Contents(shards, width, {own: Stored((count,), partial(read, own)) for own in others})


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
