"""Taking all the two-class problems of a task through the planner."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drss_dl._support.parallel import Job, Runner, Workers, job_runner
from drss_dl._support.progress import progress_bar
from drss_dl.arithmetic.rounding import CLEARANCE, require_in_range
from drss_dl.screening.plan import Rule, Stage, for_directions, for_samples
from drss_dl.screening.proof.anchor import Anchor, Anchors
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.optima import Optima, Verdicts
from drss_dl.screening.proof.tally import Tally
from drss_dl.screening.search.effort import Bar, Budget, TaskBudget, closed_form_work
from drss_dl.screening.search.goal import Directions
from drss_dl.shifts import Shift
from drss_dl.shifts.doubling import STRETCHES
from drss_dl.svm.pair_tables import PairTables
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

MANY_PAIRS = 100
FIRST_WAVE, LARGEST_WAVE = 4, 32
FAIR_TRIAL = 8  # problems in a wave, after which the slow searches stop if they proved ...
LEAST_GAIN = 0.1  # ... less than this share of what was wanted of them
THREADED_SIZE = 1e5  # the numbers in one pair's matrix
FOR_BOTH_SIDES = 1.25  # times the effort, since there are about twice the samples to prove
SEARCH_SHARE = 4  # of the progress bar, for each stage of searches, beside the closed forms' 1


class Method(NamedTuple):
    """How to screen. None of it changes what a verdict means."""

    rules: Sequence[Rule]
    effort: float = 1.0
    both_sides: bool = False  # whether to prove samples inside the margin too
    n_jobs: Workers = None
    progress: bool = False
    deadline: float = math.inf  # as from time.time()

    def stage(self, name: Stage) -> list[Rule]:
        return [rule for rule in self.rules if rule.stage == name]

    def budget(self, anchors: Anchors) -> TaskBudget:
        effort, (n, d) = self.effort, anchors.features.shape
        effort *= FOR_BOTH_SIDES if self.both_sides else 1
        return TaskBudget.of(effort, n, d, len(anchors), self.deadline)


class Outcome(NamedTuple):
    tally: Tally
    critical_radius: Tensor
    possible: Tensor  # the samples that were not seen to reach the margin under covered weights
    exhausted: bool  # whether some search ran out of budget, or could not be afforded
    closed_reach: float = 0  # the widest radius at which the closed forms prove anything
    work: float = 0  # about how many multiply-adds it took


def claim_of(task: Task, nominal: Tensor, shift: Shift, lam: float) -> Claim:
    return Claim(task.layout, nominal, shift, lam, task.loss, task.features, task.kernel_error)


def solve_anchors(task: Task, claim: Claim, fit: Solution | None, **limits: Any) -> Anchors:
    """Solve where the shift's rules start. `fit` is the solution at the nominal weights."""
    nominal, shift = claim.nominal, claim.shift
    require_in_range(claim.lam, weights=shift.bounds(nominal)[1])
    weights = shift.anchor_weights(nominal)
    if fit is None or not torch.allclose(weights, nominal, rtol=1e-12, atol=0):
        fit = task.solve(weights, claim.lam, fit and fit.point, **limits)
    return Anchors(claim, fit.beta[0], fit.dual[0])


def enclose_problems(anchors: Anchors, method: Method, goal: Directions) -> Iterator[Optima]:
    """Each problem's optima, for directions that are not known yet."""
    whole = method.budget(anchors)
    for anchor in anchors:
        n, d = anchor.rows.shape
        budget = whole.share(n, d, wave=1, waiting=len(anchors) - anchor.problem)
        (attempt := for_directions(anchor, goal, budget, len(anchors))).follow(method.rules)
        whole.spend(budget.spent)
        yield attempt.optima


def screen_problems(
    anchors: Anchors, method: Method, budget: TaskBudget | None = None, wanted: Tensor | None = None
) -> Outcome:
    """Each problem searches only for the `wanted` samples that no other has ruled out."""
    stages = [rules for rules in (method.stage("quick"), method.stage("slow")) if rules]
    length, budget = (
        len(anchors) * (1 + SEARCH_SHARE * len(stages)),
        budget or method.budget(anchors),
    )
    with progress_bar("Screening", length, method.progress) as bar:
        state = _Screening(anchors, method, budget, bar)
        state.apply_closed_forms()
        state.alive &= True if wanted is None else wanted
        if method.stage("together") and anchors.claim.layout.multi_class == "ovo":
            state.tally.record_unmoved(anchors.dual)
        for rules in stages:
            with job_runner(method.n_jobs, len(anchors), _gains_by_threads(anchors)) as run:
                state.search_in_waves(rules, run)
    critical = state.tally.critical_radii(state.critical)
    reach = state.reach.item()
    return Outcome(state.tally, critical, state.possible, budget.fell_short, reach, budget.spent)


def _gains_by_threads(anchors: Anchors) -> bool:
    """Small problems spend their time in Python, where threads only wait for each other."""
    features, largest = anchors.features, max(map(len, anchors.claim.layout.members))
    return features.is_cpu and 2 * largest * features.shape[1] >= THREADED_SIZE


class _Screening:
    def __init__(self, anchors: Anchors, method: Method, budget: TaskBudget, bar: tqdm) -> None:
        self.anchors, self.method, self.budget, self.bar = anchors, method, budget, bar
        self.layout, self.tally = anchors.claim.layout, Tally(anchors.claim)
        self.critical = torch.full_like(anchors.claim.nominal, math.inf)
        self.reach = anchors.claim.nominal.new_zeros(())
        self.possible = self.critical > 0  # not seen to reach the margin
        self.alive = self.possible.clone()  # nor left unproven by a problem that is finished
        self.crowding = [0] * len(anchors)  # how many samples are not outside each margin
        self.postponed: set[int] = set()  # whose closed forms have not been tried
        self.finished: set[int] = set()

    def apply_closed_forms(self) -> None:
        """Of very many pairs, only those are tried in which that may still remove a sample."""
        numbers, hopeful = list(range(len(self.anchors))), self.possible.clone()
        if is_lazy := len(numbers) > MANY_PAIRS and self._survey_pairs():
            numbers.sort(key=lambda number: -self.crowding[number])
        for number in numbers:
            members = self.layout.problem(number).members
            if is_lazy and not hopeful[members].any():
                self.critical[members] = 0
                self.postponed.add(number)
            else:
                removed = self._apply_closed_forms(self.anchors[number], members)
                self.layout.lower(hopeful, members, removed)
            self.bar.update()
        self.alive &= self.possible

    def _apply_closed_forms(self, anchor: Anchor, members: Tensor) -> Tensor:
        rules = self.method.stage("closed")
        wanted = (anchor.room if self.method.both_sides else anchor.spare) > 0
        (attempt := for_samples(anchor, wanted, Budget(0))).follow(rules)
        radii = attempt.optima.critical_radii() if rules else torch.zeros_like(anchor.nominal)
        if self.layout.thresholds is not None:
            radii = radii / STRETCHES[type(anchor.shift)]
        self.tally.record(verdicts := attempt.optima.verdicts())
        self.reach = self.reach.maximum(radii.max())
        self.layout.lower(self.critical, members, radii)
        self.layout.lower(self.possible, members, wanted)
        self.crowding[anchor.problem] = int((anchor.spare <= 0).sum())
        self.budget.spend(closed_form_work(*anchor.rows.shape))
        return verdicts.codes > 0

    def _survey_pairs(self) -> bool:
        """All at once. False unless there are pairs, and searches to come."""
        if self.layout.multi_class != "ovo" or not self.method.stage("quick"):
            return False
        tables = PairTables(self.anchors.features, self.layout)
        beyond = tables.margins(self.anchors.beta) - 1
        self.possible &= ((beyond.abs() if self.method.both_sides else beyond) > CLEARANCE).all(0)
        self.crowding = tables.total((beyond <= CLEARANCE).double()).tolist()
        return True

    def search_in_waves(self, rules: list[Rule], run: Runner) -> None:
        """The hardest problems go first. They rule out the most, which leaves the others less."""
        crowding, slow = self.crowding, rules[0].stage == "slow"
        order = sorted(self._busy(range(len(crowding))), key=lambda number: -crowding[number])
        left, step = len(order), SEARCH_SHARE * len(crowding) / max(1, len(order))
        for wave in _waves(order):
            busy, wanted, gained = self._busy(wave), 0, 0
            bar = (self.bar, step) if len(crowding) == 1 else None
            jobs = [self._job(rules, number, len(busy), left, bar) for number in busy]
            for result in run(job() for job in jobs):
                self._take(result, result.finished or slow)
                wanted, gained = wanted + result.wanted, gained + result.gained
                self.bar.update(0 if bar else step)
            self.bar.update(step * (len(wave) - len(busy)))
            left -= len(wave)
            stuck = slow and len(busy) >= FAIR_TRIAL and gained < LEAST_GAIN * wanted
            if left and (stuck or not self.budget.allows_more()):
                break

    def _busy(self, numbers: Iterable[int]) -> list[int]:
        """The problems that are not finished, and have a sample left to prove."""
        numbers = [number for number in numbers if number not in self.finished]
        flags = [self._wanted(number).any() for number in numbers]
        return list(compress(numbers, torch.stack(flags).tolist() if flags else []))

    def _wanted(self, number: int) -> Tensor:
        return self.alive[self.layout.problem(number).members] & ~self.tally.settled_in(number)

    def _job(
        self, rules: list[Rule], number: int, wave: int, left: int, bar: Bar | None
    ) -> Callable[[], Job]:
        """Its terms are fixed now, and its large anchor is made only when it is due."""
        wanted = self._wanted(number)
        budget = self.budget.share(len(wanted), self.anchors.features.shape[1], wave, left, bar)
        terms = wanted, budget, len(self.anchors)
        if number in self.postponed and rules[0].stage == "quick":
            first, *others = rules  # rectangles leave nothing for the sphere
            rules = [first, *self.method.stage("closed")[1:], *others]
        return lambda: partial(_search, rules, self.anchors[number], *terms)

    def _take(self, result: "_Result", finished: bool) -> None:
        number = result.verdicts.problem
        members = self.layout.problem(number).members
        self.tally.record(result.verdicts)
        self.layout.lower(self.possible, members, ~result.crossing)
        is_alive = self.tally.settled_in(number) if finished else ~result.crossing
        self.layout.lower(self.alive, members, is_alive)
        self.finished |= {number} if finished else set()
        self.budget.spend(result.work, result.fell_short)


class _Result(NamedTuple):
    verdicts: Verdicts
    crossing: Tensor  # the wanted samples that were seen to reach the margin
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
    rules: list[Rule], anchor: Anchor, wanted: Tensor, budget: Budget, problems: int
) -> _Result:
    attempt = for_samples(anchor, wanted, budget, problems)
    finished, verdicts = attempt.follow(rules), attempt.optima.verdicts()
    asked, gained = torch.stack([wanted.sum(), (verdicts.codes != 0).sum()]).tolist()
    crossing = wanted & ~attempt.wanted & (verdicts.codes == 0)
    return _Result(verdicts, crossing, finished, asked, gained, budget.spent, budget.fell_short)
