"""Screening each two-class problem of a task, on the samples that no other has ruled out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drss_dl._support.parallel import Job, Runner, Workers, job_runner
from drss_dl._support.precision import no_autocast
from drss_dl._support.progress import progress_bar
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.paper import paper_critical_scales, paper_rule
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.screening.proof.unmoved import unmoved_rule
from drss_dl.screening.proof.verdict import Proofs, Tally
from drss_dl.screening.search.effort import Budget, TaskBudget, closed_form_work
from drss_dl.screening.search.plan import Search, quick_search, search
from drss_dl.shifts import Shift, restrict
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

FIRST_WAVE, LARGEST_WAVE = 4, 32
FAIR_TRIAL = 8  # problems in a wave, after which the slow searches stop if they proved ...
LEAST_GAIN = 0.1  # ... less than this share of what was wanted of them
SEARCH_SHARE = 4  # of the progress bar, for each pass of searches, beside the closed forms' 1


class Anchors(Sequence[Anchor]):
    """Each problem's anchor, made afresh on each use, since it comes to hold large values."""

    def __init__(
        self, task: Task, fit: Solution, nominal: Tensor, shift: Shift, lam: float
    ) -> None:
        self.task, self.fit, self.nominal, self.shift, self.lam = task, fit, nominal, shift, lam

    def __len__(self) -> int:
        return len(self.task)

    def __getitem__(self, number: int) -> Anchor:  # type: ignore[override]
        task, beta = self.task, self.fit.beta[0, number]
        members, signs, slots = binary = task.problem(number)
        terms = (
            self.nominal[members],
            restrict(self.shift, self.nominal, members),
            self.lam,
            task.loss,
        )
        dual = self.fit.dual[0, slots, members]
        return Anchor(task.rows(binary), signs, *terms, beta, dual, task.kernel_error)


class Outcome(NamedTuple):
    removable: Tensor
    by_paper: Tensor
    critical_radius: Tensor
    possible: Tensor  # the samples that were not seen to be needed under any covered weights
    exhausted: bool  # whether some search ran out of budget, or could not be afforded
    closed_reach: float  # the widest radius at which the closed forms prove anything
    work: float  # about how many multiply-adds it took


def screen_problems(
    anchors: Anchors,
    rule: str,
    budget: TaskBudget,
    n_jobs: Workers,
    progress: bool,
    closed_forms: bool = True,
) -> Outcome:
    passes = (quick_search, search) if rule == "best" else ()
    with progress_bar(
        "Screening", len(anchors) * (1 + SEARCH_SHARE * len(passes)), progress
    ) as bar:
        state = _Screening(anchors, budget, bar)
        state.apply_closed_forms(rule if closed_forms else None)
        if passes:
            state.skip_unmoved_pairs()
        with job_runner(n_jobs, len(anchors) if passes else 1) as run:
            for attempt in passes:
                state.search_in_waves(attempt, run)
    removable = state.tally.removable()
    just_beyond = math.nextafter(anchors.shift.radius, math.inf)
    critical = state.critical.maximum(removable.double() * just_beyond)
    by_paper, reach = state.by_paper.removable(), state.reach.item()
    return Outcome(
        removable, by_paper, critical, state.possible, budget.fell_short, reach, budget.spent
    )


class _Screening:
    def __init__(self, anchors: Anchors, budget: TaskBudget, bar: tqdm) -> None:
        self.anchors, self.budget, self.bar, self.layout = anchors, budget, bar, anchors.task.layout
        self.tally, self.by_paper = Tally(self.layout), Tally(self.layout)
        self.critical = torch.full_like(anchors.nominal, math.inf)
        self.reach = anchors.nominal.new_zeros(())
        self.possible = self.critical > 0  # not seen to be needed
        self.alive = self.possible.clone()  # nor left unproven by a problem that is finished
        self.crowding: list[Tensor] = []
        self.finished: set[int] = set()

    def apply_closed_forms(self, rule: str | None) -> None:
        for number, anchor in enumerate(self.anchors):
            members = self.layout.problem(number).members
            paper, closed, radii = _closed_forms(anchor, rule) if rule else _nothing(anchor)
            self.by_paper.record(number, paper)
            self.tally.record(number, closed)
            self.reach = self.reach.maximum(radii.max())
            self.critical[members] = self.critical[members].minimum(radii)
            self.possible[members] &= anchor.spare > 0
            self.crowding.append((anchor.spare <= 0).sum())
            self.budget.spend(closed_form_work(*anchor.rows.shape))
            self.bar.update()
        self.alive &= self.possible

    def skip_unmoved_pairs(self) -> None:
        anchors, task = self.anchors, self.anchors.task
        if task.multi_class == "ovo":
            mass = anchors.fit.dual[0] * anchors.shift.anchor_weights(anchors.nominal)
            terms = anchors.shift.bounds(anchors.nominal), anchors.lam, task.loss, task.kernel_error
            self.tally.record_table(unmoved_rule(task.pair_tables, *terms, mass))

    def search_in_waves(self, attempt: Search, run: Runner) -> None:
        """The hardest problems go first. They rule out the most, which leaves the others less."""
        crowding = torch.stack(self.crowding).tolist()
        order = sorted(self._busy(range(len(crowding))), key=lambda number: -crowding[number])
        left, step = len(order), SEARCH_SHARE * len(crowding) / max(1, len(order))
        for wave in _waves(order):
            busy, wanted, gained = self._busy(wave), 0, 0
            bar = (self.bar, step) if len(crowding) == 1 else None
            jobs = [self._job(attempt, number, len(busy), left, bar) for number in busy]
            for number, result in zip(busy, run(job() for job in jobs), strict=True):
                self._take(number, result)
                wanted, gained = wanted + result.wanted, gained + result.gained
                self.bar.update(0 if bar else step)
            self.bar.update(step * (len(wave) - len(busy)))
            left -= len(wave)
            stuck = attempt is search and len(busy) >= FAIR_TRIAL and gained < LEAST_GAIN * wanted
            if left and (stuck or not self.budget.allows_more()):
                break

    def _busy(self, numbers: Iterable[int]) -> list[int]:
        """The problems that are not finished, and have a sample left to prove."""
        numbers = [number for number in numbers if number not in self.finished]
        flags = [self._wanted(number).any() for number in numbers]
        return list(compress(numbers, torch.stack(flags).tolist() if flags else []))

    def _wanted(self, number: int) -> Tensor:
        return self.alive[self.layout.problem(number).members] & ~self.tally.proven(number)

    def _job(
        self, attempt: Search, number: int, wave: int, left: int, bar: tuple[tqdm, float] | None
    ) -> Callable[[], Job]:
        """Its terms are fixed now, and its large anchor is made only when it is due."""
        wanted, proven = self._wanted(number), self.tally.proven(number)
        work = self.budget.share(len(wanted), self.anchors.task.features.shape[1], wave, left)
        terms = proven, wanted, Budget(work, bar), len(self.anchors)
        return lambda: partial(_search, attempt, self.anchors[number], *terms)

    def _take(self, number: int, result: "_Result") -> None:
        members = self.layout.problem(number).members
        self.tally.record(number, result.proven)
        self.possible[members] &= ~result.needed
        self.alive[members] &= result.proven if result.finished else ~result.needed
        self.finished |= {number} if result.finished else set()
        self.budget.spend(result.work, result.fell_short)


class _Result(NamedTuple):
    proven: Tensor
    needed: Tensor
    finished: bool
    wanted: int
    gained: int
    work: float
    fell_short: bool


def _waves(order: list[int]) -> Iterator[list[int]]:
    """Problems of one wave learn nothing from each other, so `n_jobs` changes no result."""
    start = 0
    while start < len(order):
        size = min(max(FIRST_WAVE, start), LARGEST_WAVE)
        yield order[start : start + size]
        start += size


def _search(
    attempt: Search, anchor: Anchor, proven: Tensor, wanted: Tensor, budget: Budget, problems: int
) -> _Result:
    proofs = Proofs(anchor, proven)
    with no_autocast(wanted.device):  # which would turn the searches' float32 into bfloat16
        possible, finished = attempt(proofs, wanted, budget, problems)
    proven = proofs.removable()
    counts = torch.stack([wanted.sum(), (wanted & proven).sum()]).tolist()
    return _Result(
        proven, wanted & ~possible, finished, counts[0], counts[1], budget.spent, budget.fell_short
    )


def _closed_forms(anchor: Anchor, rule: str) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's verdicts, the verdicts of `rule` so far, and the critical radii."""
    # The paper's radius exceeds this one, which often spares its eigendecomposition.
    within_reach = anchor.norms * (0.99 * anchor.image.radius / anchor.lam) < anchor.spare
    by_paper = paper_rule(anchor) if within_reach.any() else within_reach
    with_radius = anchor.shift.with_radius()
    measured = anchor if with_radius is anchor.shift else replace(anchor, shift=with_radius)
    if rule == "paper":
        proven, scales = by_paper, paper_critical_scales(measured)
    else:
        sphere = Sphere(anchor)
        proven = by_paper | sphere.removable()
        scales = (sphere if measured is anchor else Sphere(measured)).critical_scales()
    return by_paper, proven, (scales * with_radius.radius).nan_to_num(0, posinf=math.inf)


def _nothing(anchor: Anchor) -> tuple[Tensor, Tensor, Tensor]:
    radii = torch.zeros_like(anchor.nominal)
    return radii.bool(), radii.bool(), radii
