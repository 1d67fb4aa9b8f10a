"""A shard: some rows that can be read again and again, by this process or by another."""

import mmap
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError

BATCH_VALUES = 2**20  # read at a time
SHARD_VALUES = 2**24  # a larger file or array is cut into shards of this size


class Shard(Protocol):
    @property
    def name(self) -> str:
        """For errors."""

    @property
    def first_row(self) -> int:
        """Its place in the file or the array of that name."""

    def __len__(self) -> int: ...

    def batches(self) -> Iterator[Tensor]:
        """The rows in order, on the CPU, in the type in which they are stored."""


def row_ranges(count: int, width: int, values: int) -> list[range]:
    size = max(1, values // max(1, width))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@dataclass(frozen=True)
class FileShard:
    """Rows that lie one after another in a file, as in .npy and safetensors files."""

    path: Path
    offset: int  # in bytes
    shape: tuple[int, int]
    dtype: torch.dtype
    first_row: int = 0

    @property
    def name(self) -> str:
        return str(self.path)

    def __len__(self) -> int:
        return self.shape[0]

    def batches(self) -> Iterator[Tensor]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            for rows in row_ranges(*self.shape, BATCH_VALUES):
                batch = torch.empty(len(rows), self.shape[1], dtype=self.dtype, device="cpu")
                if file.readinto(batch.view(torch.uint8).numpy().data) != batch.nbytes:
                    raise InputError("it has been cut short.")
                yield batch


@dataclass(frozen=True, eq=False)
class ArrayShard:
    """Rows of an array or a tensor. Another process reads a mapped array's file for itself."""

    values: Any
    first_row: int = 0

    @property
    def name(self) -> str:
        return str(getattr(self.values, "filename", None) or "X")

    def __len__(self) -> int:
        return len(self.values)

    def batches(self) -> Iterator[Tensor]:
        mapping = getattr(self.values, "_mmap", None)
        # Touching a page beyond the end of its file would kill the process.
        if mapping is not None and mapping.size() < _file_offset(self.values, 0) + len(mapping):
            raise InputError("it has been cut short.")
        for rows in row_ranges(len(self), self.values.shape[1], BATCH_VALUES):
            batch = self.values[rows.start : rows.stop]
            if isinstance(batch, Tensor):
                small = batch.is_floating_point() and batch.itemsize == 1  # torch cannot sum these
                batch = batch.detach().cpu().resolve_neg()
                yield (batch.float() if small else batch).clone(
                    memory_format=torch.contiguous_format
                )
            else:
                dtype = np.float64 if batch.itemsize > 8 else batch.dtype.newbyteorder("=")
                yield torch.from_numpy(np.array(batch, dtype, order="C"))

    def __reduce__(self) -> tuple[Any, ...]:
        values = self.values
        if isinstance(values, Tensor):
            return ArrayShard, (values.clone(),)  # a view would take its whole storage along
        plain = values.flags.c_contiguous and values.dtype.isnative and values.itemsize <= 8
        if not (plain and is_mapped(values) and values.filename and values.mode != "c"):
            return ArrayShard, (np.array(values),)
        dtype = torch.from_numpy(np.empty(0, values.dtype)).dtype
        start = values.ctypes.data - np.frombuffer(values._mmap, np.uint8).ctypes.data
        return FileShard, (Path(values.filename), _file_offset(values, start), values.shape, dtype)


def is_mapped(values: Any) -> bool:
    return isinstance(values, np.memmap) and getattr(values, "_mmap", None) is not None


def _file_offset(values: Any, within_mapping: int) -> int:
    """NumPy maps a file from the last boundary before the array's `offset`."""
    return int(values.offset - values.offset % mmap.ALLOCATIONGRANULARITY + within_mapping)


def checked_batches(shard: Shard, known: int | None, seen: list[int]) -> Iterator[Tensor]:
    """Raise at the end unless the shard has the `known` checksum. Its checksum joins `seen`."""
    checksum, count = 0, 0
    try:
        for batch in shard.batches():
            count += len(batch)
            if count > len(shard):
                break
            checksum = zlib.crc32(_bytes_of(batch), checksum)
            yield batch
    except FileNotFoundError:
        raise InputError(f"The shard {shard.name} is missing.") from None
    except (OSError, InputError) as error:
        raise InputError(f"The shard {shard.name} cannot be used: {error}") from None
    if count != len(shard) or known not in (None, checksum):
        raise InputError(f"The shard {shard.name} has changed since it was first read.")
    seen.append(checksum)


def _bytes_of(batch: Tensor) -> memoryview:
    return batch.reshape(-1).view(torch.uint8).numpy().data
