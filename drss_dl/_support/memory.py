"""How much memory an input or a batch of problems may take."""

from collections.abc import Iterator

import torch
from torch import Tensor

from drss_dl._support.errors import InputError

BATCH_BYTES = 256 * 2**20
"""Working memory for one batch of problems. Larger batches are cut to fit."""

MAX_MATRIX_BYTES = 2**30
"""The largest float64 matrix that a sparse input or a file may become. Rules hold a few copies."""

FREE_SHARE = 0.25
"""The most of an accelerator's free memory that one batch may plan on."""

CHUNK_BYTES = 2**22
"""What is copied at a time, where a whole matrix need not be."""

MAX_COLUMNS = 10**6

MAX_CLASSES = 1000

MAX_TEXT_BYTES = 512 * 2**20
"""The longest text table, once decompressed."""

MAX_KERNEL_SAMPLES = 5000
"""A kernel needs a few n × n matrices, and time that grows as n³."""


def batch_slices(
    count: int, floats_each: int, budget: int | None = None, *, device: torch.device | None = None
) -> list[slice]:
    """Cut `count` items into runs whose working memory fits the budget, in bytes."""
    budget = budget or BATCH_BYTES
    if count > 1 and device is not None and (free := free_bytes(device)) is not None:
        budget = min(budget, int(FREE_SHARE * free))
    size = max(1, budget // (8 * max(1, floats_each)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def free_bytes(device: torch.device) -> int | None:
    """What an accelerator can still give, with torch's idle blocks. None where it does not say."""
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    idle = backend.memory_reserved(device) - backend.memory_allocated(device)
    return int(backend.mem_get_info(device)[0] + idle)


def host_chunks(tensor: Tensor) -> Iterator[Tensor]:
    """Its rows, a few at a time, contiguous and on the CPU."""
    for part in batch_slices(len(tensor), tensor.shape[1:].numel(), CHUNK_BYTES):
        yield tensor[part].cpu().contiguous()


def require_dense_fits(rows: int, columns: int, source: str) -> None:
    """Refuse a matrix before it is allocated, if it is over the limit."""
    needed = 8 * rows * columns
    if needed > MAX_MATRIX_BYTES or columns > MAX_COLUMNS:
        raise InputError(
            f"{source} asks for a dense {rows:,} x {columns:,} matrix, which takes "
            f"{needed / 2**30:,.1f} GiB. The limit is {MAX_MATRIX_BYTES / 2**30:g} GiB, "
            f"and {MAX_COLUMNS:,} columns."
        )
