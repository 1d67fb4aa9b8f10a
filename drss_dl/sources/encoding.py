"""An encoder's pass over its inputs, a cached shard at a time, here or on other workers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from drss_dl._support.parallel import Workers, run_on_shards
from drss_dl._support.progress import progress_bar
from drss_dl.sources.cache import Cache, Tensors

MOST_JOBS = 64  # each loads the encoder anew, so a job takes a run of shards

Tick = Callable[[int], Any]  # says that so many more inputs are done


class InputShard(NamedTuple):
    key: str  # a hash of the inputs and the encoder
    size: int
    encode: Callable[[Tick], Tensors]


def encode_shards(
    shards: Sequence[InputShard], cache: Cache | None, n_jobs: Workers, unit: str, progress: bool
) -> tuple[list[Tensors], int]:
    """Each shard's tensors, and how many inputs were not in the cache."""
    found: dict[str, Tensors] = {}
    missing = {own.key: own for own in shards if cache is None or not cache.holds(own.key)}
    parts, computed, total = [], 0, sum(shard.size for shard in shards)

    def compute(shard: InputShard) -> Tensors:
        nonlocal computed
        computed += shard.size
        return found[shard.key] if shard.key in found else shard.encode(bar.update)

    spread = n_jobs not in (None, 1) and len(missing) > 1
    runs = _runs(list(missing.values())) if spread else []
    results = run_on_shards([partial(_encode_all, run) for run in runs], n_jobs)
    with progress_bar("Encoder", total, progress, unit=unit) as bar:
        done = 0
        for shard in shards:
            if spread and shard.key in missing and shard.key not in found:
                found |= next(results)
            job = partial(compute, shard)
            parts.append(cache.fetch(shard.key, job) if cache else job())
            bar.update((done := done + shard.size) - bar.n)
    if spread:
        next(results, None)  # lets the workers go
    return parts, computed


def _runs(shards: list[InputShard]) -> list[list[InputShard]]:
    size = math.ceil(len(shards) / MOST_JOBS)
    return [shards[start : start + size] for start in range(0, len(shards), size)]


def _encode_all(shards: Sequence[InputShard]) -> dict[str, Tensors]:
    return {shard.key: shard.encode(lambda count: None) for shard in shards}
