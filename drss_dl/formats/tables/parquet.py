"""Opening a Parquet file, and measuring what its cells take once they are unpacked."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from drss_dl._support.errors import InputError

MEASURED_ROWS, MEASURED_BYTES = 2**16, 2**27  # at one time


class Size(NamedTuple):
    total: int
    longest: int  # of one cell, or a bound on that


@contextmanager
def opened_parquet(source: Path | IO[bytes], **more: Any) -> Iterator[Any]:
    import pyarrow.parquet as pq

    try:
        # With a buffer, a large row group is not read at once.
        options = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
        with pq.ParquetFile(source, **options, **more) as file:
            yield file
    except FileNotFoundError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is damaged, or not Parquet ({error}).") from None


def unpacked_sizes(source: Path | IO[bytes], name: str | None = None) -> Iterator[Size]:
    """Of the texts and bytes in one column or all, piece by piece.

    The file holds a repeated cell only once, so its own sizes do not tell.
    """
    with opened_parquet(source) as file:
        for place in range(file.metadata.num_columns):
            column = file.schema.column(place)
            if "BYTE_ARRAY" not in column.physical_type or name not in (None, column.path):
                continue
            chunks = [file.metadata.row_group(n).column(place) for n in range(file.num_row_groups)]
            if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
                yield Size(column.length * sum(own.num_values for own in chunks), column.length)
                continue
            if any(code.startswith("DELTA") for own in chunks for code in own.encodings):
                # Arrow cannot read these as a dictionary. No cell is longer than its chunk.
                largest = max(own.total_uncompressed_size for own in chunks)
                rows, packed = min(MEASURED_ROWS, 1 + MEASURED_BYTES // (1 + largest)), None
            else:
                rows, packed = MEASURED_ROWS, [column.path]
            with opened_parquet(source, metadata=file.metadata, read_dictionary=packed) as own:
                for group in range(own.num_row_groups):
                    for batch in own.reader.iter_batches(rows, [group], [place], False):
                        yield _size(batch[0])


def _size(cells: Any) -> Size:
    cells = getattr(cells, "storage", cells)
    if pa.types.is_struct(cells.type):
        return _size(cells.field(0))  # only one leaf was read
    if pa.types.is_nested(cells.type):
        return _size(cells.values)
    if pa.types.is_dictionary(cells.type):
        lengths = pc.binary_length(cells.dictionary).take(cells.indices)
    else:
        lengths = pc.binary_length(cells.cast(pa.large_binary()))
    return Size(pc.sum(lengths).as_py() or 0, pc.max(lengths).as_py() or 0)
