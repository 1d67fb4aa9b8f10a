"""Copying a binary file without some of its rows, a few at a time, in its own types and codecs."""

import json
import math
import re
import shutil
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from drss_dl.formats.tables.arrays import list_arrays, safetensors_header
from drss_dl.formats.tables.parquet import MEASURED_BYTES, opened_parquet, unpacked_sizes
from drss_dl.formats.tables.schema import Layout
from drss_dl.rows.shards import row_ranges

COPIED_BYTES = 2**24
PARQUET_ROWS = 8192
OTHER_SPLIT = re.compile(r"(?i)(^|_)(test|val|valid|validation)($|_)")
CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as pyarrow's writer calls them


def write_npy(values: np.ndarray, stays: np.ndarray, target: IO[bytes]) -> None:
    npy, shape = np.lib.format, (int(stays.sum()), *values.shape[1:])
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(target, header)
    for run in row_ranges(len(values), values[:1].nbytes, COPIED_BYTES):
        target.write(values[run.start : run.stop][stays[run.start : run.stop]].tobytes())


def write_npz(source: IO[bytes], layout: Layout, stays: np.ndarray, target: IO[bytes]) -> None:
    arrays, whole = list_arrays(source, "npz"), zipfile.ZipFile(source)
    with zipfile.ZipFile(target, "w") as archive:
        for member in whole.infolist():
            name, entry = member.filename.removesuffix(".npy"), zipfile.ZipInfo(member.filename)
            entry.compress_type = member.compress_type
            with archive.open(entry, "w", force_zip64=True) as file:
                if name in arrays and _follows_rows(name, arrays[name].shape, layout, stays):
                    write_npy(arrays[name].read(), stays, file)
                else:
                    shutil.copyfileobj(whole.open(member), file)


def write_safetensors(
    source: IO[bytes], layout: Layout, stays: np.ndarray, target: IO[bytes]
) -> None:
    """The library writes only tensors that are in memory, so the bytes are copied here."""
    start, header = safetensors_header(source)
    names = sorted(header.keys() - {"__metadata__"}, key=lambda n: header[n]["data_offsets"])
    copies, written = [], 0
    for own, name in ((header[name], name) for name in names):
        first, last = own["data_offsets"]
        by_row = len(stays) > 0 and _follows_rows(name, tuple(own["shape"]), layout, stays)
        rows = stays if by_row else np.ones(math.prod(own["shape"][:1]), dtype=bool)
        size = (last - first) // max(1, len(rows))
        own["shape"][:1] = [int(rows.sum())] if by_row else own["shape"][:1]
        own["data_offsets"] = [written, written := written + size * int(rows.sum())]
        copies.append((start + first, size, rows))
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    target.write(len(text).to_bytes(8, "little") + text)
    for offset, size, rows in copies:
        source.seek(offset)
        for run in row_ranges(len(rows), size, COPIED_BYTES):
            block = np.frombuffer(source.read(len(run) * size), np.uint8)
            target.write(block.reshape(len(run), size)[rows[run.start : run.stop]].tobytes())


def write_parquet(source: IO[bytes], layout: Layout, stays: np.ndarray, target: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    def batches() -> Iterator[Any]:  # apart, so that a full disk is not blamed on the source
        longest = max((own.longest for own in unpacked_sizes(source)), default=0)
        with opened_parquet(source) as file:
            yield from file.iter_batches(min(PARQUET_ROWS, 1 + MEASURED_BYTES // (1 + longest)))

    with opened_parquet(source) as file:
        schema, options = file.schema_arrow, parquet_options(file.metadata)
    with pq.ParquetWriter(target, schema, **options) as writer:
        done = 0
        for batch in batches():
            if (own := stays[done : done + len(batch)]).any():
                writer.write_table(_filtered(batch, own))
            done += len(batch)


WRITERS = {"npz": write_npz, "safetensors": write_safetensors, "parquet": write_parquet}


def parquet_options(metadata: Any) -> dict[str, Any]:
    if not metadata.num_row_groups:
        return {}
    chunks = [metadata.row_group(0).column(place) for place in range(metadata.num_columns)]
    codecs = {own.path_in_schema: CODECS.get(own.compression, own.compression) for own in chunks}
    shared = set(codecs.values())
    return {
        "compression": shared.pop() if len(shared) == 1 else codecs,
        "use_deprecated_int96_timestamps": any(own.physical_type == "INT96" for own in chunks),
    }


def _filtered(batch: Any, stays: np.ndarray) -> Any:
    import pyarrow as pa

    try:
        return pa.Table.from_batches([batch.filter(stays)])
    except pa.ArrowNotImplementedError:  # as for views of strings, which can still be sliced
        edges = np.flatnonzero(np.diff(stays, prepend=False, append=False)).reshape(-1, 2)
        return pa.Table.from_batches([batch.slice(a, b - a) for a, b in edges.tolist()])


def _follows_rows(name: str, shape: tuple[int, ...], layout: Layout, stays: np.ndarray) -> bool:
    """Whether an array has one entry a sample, and is no other split of the same length."""
    chosen = name in (layout.array, layout.label, layout.weight, layout.id, layout.group)
    return shape[:1] == stays.shape and (chosen or not OTHER_SPLIT.search(name))
