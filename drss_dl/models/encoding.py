"""An encoder's pass over the samples that the cache lacks, here or on other workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch

from drss_dl._support.parallel import Workers, run_on_shards
from drss_dl._support.progress import progress_bar
from drss_dl.models.cache import Tensors
from drss_dl.models.sample_cache import SampleCache

MOST_JOBS = 64  # each loads the encoder anew, so a job takes a run of shards

Tick = Callable[[int], Any]  # says that so many more samples are done
Job = Callable[[Tick], Tensors]  # with one row for each of its samples


class Pass(NamedTuple):
    keys: Sequence[bytes]  # a hash of each sample's content
    job_for: Callable[[list[int]], Job]
    shard_size: int  # an interruption costs at most this many samples
    unit: str
    device: torch.device


def encode_samples(
    work: Pass, cache: SampleCache | None, n_jobs: Workers, progress: bool
) -> tuple[Tensors, int]:
    """Tensors with one row a sample, and how many samples were not in the cache."""
    missing, result = dict[bytes, list[int]](), Tensors()
    for row, key in enumerate(work.keys):
        missing.setdefault(key, []).append(row)

    def take(keys: Sequence[bytes], tensors: Tensors) -> None:
        pairs = [(row, place) for place, key in enumerate(keys) for row in missing.pop(key, ())]
        rows, places = torch.tensor(pairs, device="cpu").view(-1, 2).long().T
        for name, values in tensors.items():
            if name not in result:
                result[name] = values.new_empty(len(work.keys), *values.shape[1:])
            result[name][rows] = values[places]

    def take_cached() -> None:
        is_missing = partial(map, missing.__contains__)
        for _, keys, tensors in cache.entries(is_missing) if cache and missing else ():
            take(keys, tensors)

    take_cached()
    with cache.claimed(work.keys) if cache and missing else nullcontext():
        take_cached()  # what the job that had the claim has added
        computed, firsts = sum(map(len, missing.values())), [rows[0] for rows in missing.values()]
        if cache and firsts:
            cache.require_writable()
        shards = [
            firsts[at : at + work.shard_size] for at in range(0, len(firsts), work.shard_size)
        ]
        with progress_bar("Encoder", len(firsts), progress, unit=work.unit) as bar:
            found = _results(list(map(work.job_for, shards)), n_jobs, work.device, bar.update)
            for rows, tensors in zip(shards, found, strict=True):
                take(keys := [work.keys[row] for row in rows], tensors)
                if cache:
                    with cache.locked():
                        cache.add(keys, tensors)
    return result, computed


def _results(
    jobs: list[Job], n_jobs: Workers, device: torch.device, tick: Tick
) -> Iterator[Tensors]:
    if n_jobs in (None, 1) or len(jobs) < 2:
        yield from (job(tick) for job in jobs)
        return
    size = math.ceil(len(jobs) / MOST_JOBS)
    runs = [partial(_run_all, jobs[start : start + size]) for start in range(0, len(jobs), size)]
    for tensors in (tensors for run in run_on_shards(runs, n_jobs, device) for tensors in run):
        tick(len(tensors["features"]))
        yield tensors


def _run_all(jobs: Sequence[Job]) -> list[Tensors]:
    return [job(lambda count: None) for job in jobs]
