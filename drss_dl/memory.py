"""How much memory an input or a batch of problems may take."""

from drss_dl.errors import InputError

BATCH_BYTES = 256 * 2**20
"""Working memory for one batch of problems. Larger batches are cut to fit."""

MAX_MATRIX_BYTES = 2**30
"""The largest float64 matrix that a sparse input or a file may become. Rules hold a few copies."""

MAX_COLUMNS = 10**6

MAX_TEXT_BYTES = 512 * 2**20
"""The longest text table, once decompressed."""

MAX_KERNEL_SAMPLES = 5000
"""A kernel needs a few n × n matrices, and time that grows as n³."""


def batch_slices(count: int, floats_each: int, budget: int | None = None) -> list[slice]:
    """Cut `count` items into runs whose working memory fits the budget, in bytes."""
    size = max(1, (budget or BATCH_BYTES) // (8 * max(1, floats_each)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def require_dense_fits(rows: int, columns: int, source: str) -> None:
    """Refuse a matrix before it is allocated, if it is over the limit."""
    needed = 8 * rows * columns
    if needed > MAX_MATRIX_BYTES or columns > MAX_COLUMNS:
        raise InputError(
            f"{source} asks for a dense {rows:,} x {columns:,} matrix, which takes "
            f"{needed / 2**30:,.1f} GiB. The limit is {MAX_MATRIX_BYTES / 2**30:g} GiB, "
            f"and {MAX_COLUMNS:,} columns."
        )
