"""How often a loader's sampler draws each sample."""

from collections.abc import Sequence
from copy import deepcopy
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, as_array
from drss_dl._support.torch_state import seeded
from drss_dl.integrations.loops.distributed import Ranks

EPOCHS = 4  # that an unknown sampler is tried for
MAX_REPEATS = 20  # of the dataset in one epoch, beyond which a sampler counts as endless


class UnknownWeightsError(InputError):
    """Training may weigh its samples unevenly, in a way that cannot be read."""

    def explained(self) -> InputError:
        return InputError(
            f"The certificate must be for the weights that training gives its samples, but {self}. "
            'Pass them as sample_weight= or class_weight=, such as class_weight="balanced". '
            "For equal weights, pass class_weight={}."
        )


def is_even(weights: np.ndarray, tolerance: float = 1e-9) -> bool:
    return bool(np.ptp(weights) <= tolerance * np.abs(weights).max())


def draw_rates(loader: Any, ranks: Ranks) -> np.ndarray:
    """For each position in the dataset, up to a common factor, and over all ranks."""
    size = len(loader.dataset)
    outer = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler = _unwrapped(outer)
    if (rates := _stated_rates(sampler, size)) is not None:
        return np.sum(ranks.gather(lambda: rates), axis=0)
    unknown = UnknownWeightsError(
        f"its sampler, {type(sampler).__name__}, does not draw each sample once an epoch"
    )
    shares = ranks.gather(lambda: _try_out(sampler, loader.dataset))
    if any(share is None for share in shares) or getattr(sampler, "num_replicas", 1) > ranks.size:
        raise unknown
    counts = np.sum([share[0] for share in shares if share], axis=0)
    step = sum(share[1] for share in shares if share)
    # A permutation may be cut or padded to whole batches, and to equal shares for the ranks.
    drawn = counts.sum(1)
    whole = (drawn % step == 0) & (abs(drawn - size) < step)
    if (whole & (abs(counts - 1).sum(1) == abs(drawn - size))).all():
        return np.ones(size)
    # What it leaves out now it may draw later, unless it lists its rows.
    listed = len(getattr(sampler, "indices", ())) == counts[0].sum()
    if (counts != counts[0]).any() or not (counts.all() or listed):
        raise unknown
    return np.array(counts[0], dtype=np.float64)


def _unwrapped(sampler: Any) -> Any:
    """Inside the wrappers that only put draws into batches, or deal them out to the ranks."""
    library = _library_of(sampler)
    if getattr(type(sampler), "__iter__", None) is BatchSampler.__iter__:
        return _unwrapped(sampler.sampler)
    if library == "accelerate" and hasattr(sampler, "batch_sampler"):
        return _unwrapped(sampler.batch_sampler)
    if library in ("lightning", "pytorch_lightning", "lightning_fabric"):
        inner = getattr(getattr(sampler, "dataset", None), "_sampler", None)
        return sampler if inner is None else _unwrapped(inner)
    return sampler


def _library_of(sampler: Any) -> str:
    """A subclass that draws in its own way does not count as its parent."""
    draw = getattr(type(sampler), "__iter__", None)
    return str(getattr(draw, "__module__", "")).partition(".")[0]


def _stated_rates(sampler: Any, size: int) -> np.ndarray | None:
    if isinstance(sampler, Sequence | np.ndarray | Tensor):
        return _count(sampler, size)
    if (library := _library_of(sampler)) == "transformers":
        return np.ones(size)
    if library not in ("torch", "accelerate"):
        return None
    if isinstance(sampler, SubsetRandomSampler):
        return _count(sampler.indices, size)
    if isinstance(sampler, RandomSampler | SequentialSampler):
        return (np.arange(size) < len(sampler.data_source)).astype(np.float64)
    if isinstance(sampler, DistributedSampler):
        return (np.arange(size) < len(sampler.dataset)).astype(np.float64)  # type: ignore[arg-type]
    if not isinstance(sampler, WeightedRandomSampler):
        return None
    weights = as_array(sampler.weights).astype(np.float64)
    if len(weights) != size:
        raise UnknownWeightsError(f"its sampler has {len(weights):,} weights for {size:,} samples")
    if sampler.replacement:
        return weights
    if sampler.num_samples < np.count_nonzero(weights) and not is_even(weights[weights > 0]):
        raise UnknownWeightsError(
            "its sampler draws without replacement, and so not in proportion to its weights"
        )
    return (weights > 0).astype(np.float64)


def _count(draws: Any, size: int) -> np.ndarray:
    """Of positions, or of batches of them."""
    parts = draws.cpu() if isinstance(draws, Tensor) else draws
    positions = [int(index) for part in parts for index in np.ravel(as_array(part))]
    if not positions or min(positions) < -size or max(positions) >= size:
        raise InputError(f"The sampler must draw positions among the dataset's {size:,} samples.")
    return np.bincount(np.array(positions) % size, minlength=size).astype(np.float64)


def _try_out(sampler: Any, dataset: Any) -> tuple[np.ndarray, int] | None:
    """Some epochs' counts, and the size of a draw. A copy runs, so training's draws stay."""
    size, counts = len(dataset), []
    try:
        own = deepcopy(sampler, {id(dataset): dataset})
        with seeded(0, CPU):
            for epoch in range(EPOCHS):
                if hasattr(own, "set_epoch"):
                    own.set_epoch(epoch)
                draws = list(islice(own, MAX_REPEATS * size))
                if len(draws) == MAX_REPEATS * size:
                    return None
                counts.append(_count(draws, size))
    except Exception:  # such as a generator, which cannot be copied
        return None
    return np.array(counts), max(np.size(as_array(draw)) for draw in draws)
