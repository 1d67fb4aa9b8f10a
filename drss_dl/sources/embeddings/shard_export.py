"""Copying a shard without some of its rows, a few at a time, in the format that it came in."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from drss_dl._support.shards import row_ranges
from drss_dl.sources.embeddings.shard_files import kind_of, opened_parquet, safetensors_header
from drss_dl.sources.tables.reduce import follows_rows
from drss_dl.sources.tables.schema import Layout

COPIED_BYTES = 2**24
PARQUET_ROWS = 8192


def write_reduced(path: Path, layout: Layout, stays: np.ndarray, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    writers = {"npy": _npy, "safetensors": _safetensors, "parquet": _parquet}
    with target.open("xb") as file:
        writers[kind_of(path)](path, layout, stays, file)


def _npy(path: Path, layout: Layout, stays: np.ndarray, target: IO[bytes]) -> None:
    values, npy = np.load(path, mmap_mode="r"), np.lib.format
    shape = int(stays.sum()), values.shape[1]
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(target, header)
    for run in row_ranges(len(values), values.shape[1] * values.itemsize, COPIED_BYTES):
        target.write(values[run.start : run.stop][stays[run.start : run.stop]].tobytes())


def _safetensors(path: Path, layout: Layout, stays: np.ndarray, target: IO[bytes]) -> None:
    """The library writes only tensors that are in memory, so the bytes are copied here."""
    start, header = safetensors_header(path)
    names = sorted(header.keys() - {"__metadata__"}, key=lambda n: header[n]["data_offsets"])
    copies, written = [], 0
    for own, name in ((header[name], name) for name in names):
        first, last = own["data_offsets"]
        by_row = len(stays) > 0 and follows_rows(name, tuple(own["shape"]), layout, stays)
        rows = stays if by_row else np.ones(math.prod(own["shape"][:1]), dtype=bool)
        size = (last - first) // max(1, len(rows))
        own["shape"][:1] = [int(rows.sum())] if by_row else own["shape"][:1]
        own["data_offsets"] = [written, written := written + size * int(rows.sum())]
        copies.append((start + first, size, rows))
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    target.write(len(text).to_bytes(8, "little") + text)
    with path.open("rb") as source:
        for offset, size, rows in copies:
            source.seek(offset)
            for run in row_ranges(len(rows), size, COPIED_BYTES):
                block = np.frombuffer(source.read(len(run) * size), np.uint8)
                target.write(block.reshape(len(run), size)[rows[run.start : run.stop]].tobytes())


def _parquet(path: Path, layout: Layout, stays: np.ndarray, target: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    def batches() -> Iterator[Any]:  # apart, so that a full disk is not blamed on the source
        with opened_parquet(path) as source:
            yield from source.iter_batches(PARQUET_ROWS)

    with pq.ParquetWriter(target, pq.read_schema(path)) as writer:
        done = 0
        for batch in batches():
            if (own := stays[done : done + len(batch)]).any():
                writer.write_batch(batch.filter(own))
            done += len(batch)
