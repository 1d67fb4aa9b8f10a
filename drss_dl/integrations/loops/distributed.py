"""Sharing the work among the processes of a data-parallel job."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeVar

import torch.distributed as dist
from torch import nn

from drss_dl._support.errors import InputError

Result = TypeVar("Result")
PATIENCE = timedelta(days=30)


class Ranks(NamedTuple):
    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> Self:
        return cls(dist.get_rank(), dist.get_world_size())

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Every rank's result, on every rank. If one fails, all do: none is left waiting."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            result = work()
        except Exception as error:
            dist.all_gather_object(
                outcomes,
                (None, f"Rank {self.rank} failed: {error}"),
                _patient_group(dist.group.WORLD),
            )
            raise
        dist.all_gather_object(outcomes, (result, None), _patient_group(dist.group.WORLD))
        for _, failure in outcomes:
            if failure:
                raise InputError(failure)
        return [result for result, _ in outcomes]

    def from_first(self, work: Callable[[], Result]) -> Result:
        """Run on rank 0 alone, and give all ranks its result."""
        results: list[Any] = self.gather(lambda: None if self.rank else work())
        first: Result = results[0]
        return first

    @contextmanager
    def first_ranks_buffers(self, model: nn.Module) -> Iterator[None]:
        """Batch-norm statistics drift apart between ranks. Checkpoints hold those of rank 0."""
        buffers = list(model.buffers()) if self.size > 1 else []
        own = [buffer.clone() for buffer in buffers]
        for buffer in buffers:
            dist.broadcast(buffer, src=0)
        try:
            yield
        finally:
            for buffer, values in zip(buffers, own, strict=True):
                buffer.copy_(values)


@lru_cache(maxsize=1)
def _patient_group(world: Any) -> Any:
    """The ranks wait here while rank 0 screens.

    NCCL would abort them after ten minutes, and would need each rank's current device to be set.
    """
    return dist.new_group(backend="gloo", timeout=PATIENCE)
