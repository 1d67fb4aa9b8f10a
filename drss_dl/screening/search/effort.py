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
    """It moves `bar` on by 1 as it is spent."""

    def __init__(self, work: float, bar: tqdm | None = None) -> None:
        self.total = self.left = work
        self.fell_short = False
        self._bar = bar

    def spend(self, work: float) -> None:
        if self._bar is not None and self.left > 0:  # an overdraft moves it no further
            self._bar.update(min(work, self.left) / self.total)
        self.left -= work

    @contextmanager
    def overdraft(self, budgets: float) -> Iterator[None]:
        """Lend up to so many budgets to a step without which the work so far is worthless."""
        loan, bar, self._bar = max(0, budgets * self.total - self.left), self._bar, None
        self.left += loan
        yield
        self.left, self._bar = self.left - loan, bar

    def renew(self) -> None:
        """Start afresh for another rule, so that one which failed does not starve the next."""
        self._bar = self._bar if self.left == self.total else None
        self.left = self.total

    def allows(self, work: float) -> bool:
        """Whether this much is left. A refusal is remembered, to tell the user."""
        self.fell_short |= self.left < work
        return self.left >= work
