"""The effort budget: counted in arithmetic, not in seconds, so that results can be repeated."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from tqdm.auto import tqdm

BASE_WORK = 1e11  # multiply-adds at effort 1, for each two-class problem
WORK_PER_SAMPLE = 3e6
FULL_PROBLEMS = 10  # a task of many problems gets the base work of so many, and the next two
TASK_WORK_PER_SAMPLE = 1e8
WORK_PER_PROBLEM = 1e9
GENEROSITY = 16


def allowed_work(effort: float, n: int, d: int) -> float:
    # Wide rows need more work, and a processor gets through it faster.
    return effort * (BASE_WORK + WORK_PER_SAMPLE * n) * min(max(1, (d / 16) ** 0.6), 8)


def closed_form_work(n: int, d: int) -> float:
    return 3e7 + n * d * (100 + min(n, d))


class TaskBudget:
    """What all the two-class problems of one certificate may spend together."""

    def __init__(self, effort: float, total: float) -> None:
        self.effort, self.total, self.spent, self.fell_short = effort, total, 0.0, False

    @classmethod
    def of(cls, effort: float, n: int, d: int, problems: int) -> Self:
        if problems == 1:
            return cls(effort, math.inf)  # its own limit is the only one
        shared = BASE_WORK * min(problems, FULL_PROBLEMS) + TASK_WORK_PER_SAMPLE * n
        fixed = problems * (closed_form_work(2 * n // problems + 1, d) + effort * WORK_PER_PROBLEM)
        return cls(effort, allowed_work(effort, n, d) + effort * shared + fixed)

    def share(self, n: int, d: int, wave: int, waiting: int) -> float:
        """For each problem of a wave. Most need less than they get, so each gets several shares."""
        left = max(0, self.total - self.spent)
        return min(allowed_work(self.effort, n, d), left / wave, GENEROSITY * left / waiting)

    def spend(self, work: float, fell_short: bool = False) -> None:
        self.spent, self.fell_short = self.spent + work, self.fell_short or fell_short

    def allows_more(self) -> bool:
        self.fell_short |= self.spent >= self.total
        return self.spent < self.total


class Budget:
    """One two-class problem's. As it is spent, it moves a progress bar on by so much."""

    def __init__(self, work: float, bar: tuple[tqdm, float] | None = None) -> None:
        self.total = self.left = work
        self.spent, self.fell_short = 0.0, False
        self._bar = bar

    def spend(self, work: float) -> None:
        if self._bar is not None and self.left > 0:  # an overdraft moves it no further
            self._bar[0].update(self._bar[1] * min(work, self.left) / self.total)
        self.left, self.spent = self.left - work, self.spent + work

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
