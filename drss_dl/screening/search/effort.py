"""The effort budget: counted in arithmetic, not in seconds, so that results can be repeated."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from tqdm.auto import tqdm

NARROW = 48  # columns, up to which ellipsoids are cheap, and few samples lie on the margin
BASE_WORK = 1e11  # multiply-adds at effort 1, for each two-class problem
WORK_PER_SAMPLE = 3e6
FULL_PROBLEMS = 10  # a task of many problems gets the base work of so many, and the next two
TASK_WORK_PER_SAMPLE = 1e8
WORK_PER_PROBLEM = 1e9
SLIGHT_WORK = 1.2e10  # under a second, of which no rule is given only a share
GENEROSITY, STRICT_GENEROSITY = 16, 3

Bar = tuple[tqdm, float]


def allowed_work(effort: float, n: int, d: int) -> float:
    # Wide rows need more work, and a processor gets through it faster.
    return effort * (BASE_WORK + WORK_PER_SAMPLE * n) * min(max(1, (d / 16) ** 0.6), 8)


def closed_form_work(n: int, d: int) -> float:
    return 3e7 + n * d * (100 + min(n, d))


class TaskBudget:
    """What all the two-class problems of one certificate may spend together.

    The `deadline` is a time of day, so that it holds in other processes too. With `strict`, a
    problem's rules share one budget, where otherwise each has its own.
    """

    def __init__(
        self, effort: float, total: float, deadline: float = math.inf, strict: bool = False
    ) -> None:
        self.effort, self.total, self.spent, self.fell_short = effort, total, 0.0, False
        self.deadline, self.strict = deadline, strict

    @classmethod
    def of(cls, effort: float, n: int, d: int, problems: int, deadline: float = math.inf) -> Self:
        if problems == 1:
            return cls(effort, math.inf, deadline)  # its own limit is the only one
        shared = BASE_WORK * min(problems, FULL_PROBLEMS) + TASK_WORK_PER_SAMPLE * n
        fixed = problems * (closed_form_work(2 * n // problems + 1, d) + effort * WORK_PER_PROBLEM)
        return cls(effort, allowed_work(effort, n, d) + effort * shared + fixed, deadline)

    def share(self, n: int, d: int, wave: int, waiting: int, bar: Bar | None = None) -> "Budget":
        """For each problem of a wave. Most need less than they get, so each gets several shares."""
        left = max(0, self.total - self.spent)
        generosity = STRICT_GENEROSITY if self.strict else GENEROSITY
        work = min(allowed_work(self.effort, n, d), left / wave, generosity * left / waiting)
        return Budget(work, bar, self.deadline, work if self.strict else math.inf)

    def spend(self, work: float, fell_short: bool = False) -> None:
        self.spent, self.fell_short = self.spent + work, self.fell_short or fell_short

    def allows_more(self) -> bool:
        allowed = self.spent < self.total and time.time() < self.deadline
        self.fell_short |= not allowed
        return allowed


class Budget:
    """One two-class problem's. As it is spent, it moves a progress bar on by so much."""

    def __init__(
        self,
        work: float,
        bar: Bar | None = None,
        deadline: float = math.inf,
        cap: float = math.inf,  # on all that is spent, whatever is lent or renewed
    ) -> None:
        self.total = self._left = self._whole = work
        self.spent, self.fell_short = 0.0, False
        self._bar, self._deadline, self._cap = bar, deadline, cap
        self._started: float | None = None

    @property
    def left(self) -> float:
        return min(self._left, self._cap - self.spent, 0 if self.is_late else math.inf)

    @property
    def is_late(self) -> bool:
        return time.time() >= self._deadline

    def in_time(self) -> float:
        """How much more can be done before the deadline, at the pace so far."""
        if self._started is None or self._deadline == math.inf:
            return math.inf
        now = time.time()
        return (self._deadline - now) * self.spent / max(now - self._started, 1e-3)

    def spend(self, work: float) -> None:
        if self._bar is not None and self._left > 0:  # an overdraft moves it no further
            self._bar[0].update(self._bar[1] * min(work, self._left) / self.total)
        self._left, self.spent = self._left - work, self.spent + work

    def grant(self, work: float) -> None:
        self._left += work

    @contextmanager
    def overdraft(self, budgets: float) -> Iterator[None]:
        """Lend up to so many budgets to a step without which the work so far is worthless."""
        loan, bar, self._bar = max(0, budgets * self.total - self._left), self._bar, None
        self._left += loan
        yield
        self._left, self._bar = self._left - loan, bar

    def renew(self, share: float = 1) -> None:
        """Start afresh for another rule, so that one which failed does not starve the next."""
        self._bar = self._bar if self._left == self.total else None
        self.total = max(share * self._whole, min(self._whole, SLIGHT_WORK))
        self._left, self._started = self.total, self._started or time.time()

    def allows(self, work: float) -> bool:
        """Whether this much is left. A refusal is remembered, to tell the user."""
        allowed = self.left >= work and not self.is_late
        self.fell_short |= not allowed
        return allowed
