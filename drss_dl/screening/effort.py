"""The effort budget: counted in arithmetic, not in seconds, so that results can be repeated."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

BASE_WORK = 1e11  # multiply-adds at effort 1, for each two-class problem
WORK_PER_SAMPLE = 3e6


def allowed_work(effort: float, n: int, d: int) -> float:
    # Wide rows need more work, and a processor gets through it faster.
    return effort * (BASE_WORK + WORK_PER_SAMPLE * n) * min(max(1, (d / 16) ** 0.6), 8)


class Budget:
    def __init__(self, work: float, bar: tqdm | None = None) -> None:
        self.total = self.left = work
        self._bar, self._unshown = bar, work

    def spend(self, work: float) -> None:
        if self._bar is not None and self._unshown > 0:  # an overdraft leaves the bar full
            self._bar.update(min(work, self._unshown) / self.total)
        self._unshown -= work
        self.left -= work

    def overdraw(self, work: float) -> None:
        """Make sure of this much, for a step that is worthless unless it is finished."""
        self.left = max(self.left, work)


@contextmanager
def budgets(work: float, count: int, progress: bool) -> Iterator[Iterator[Budget]]:
    """One budget for each of `count` problems, under one progress bar."""

    def each(bar: tqdm) -> Iterator[Budget]:
        for done in range(count):
            bar.update(max(0, done - bar.n))
            yield Budget(work, bar)

    layout = "{desc}: {percentage:3.0f}% of the effort budget|{bar}| {elapsed}"
    with tqdm(
        total=count, desc="Screening", bar_format=layout, disable=not progress, delay=1, leave=False
    ) as bar:
        yield each(bar)
