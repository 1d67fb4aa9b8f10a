"""The search for ranges of the margins that the level-set rule can prove.

It grows a small guess until the checker confirms it, shrinks the proven ranges while that pays, and
then tries the wanted samples. Throughout, the 2n "sides" are the directions −a_i and then +a_i.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.level_set.blocks import BlockBound
from drss_dl.screening.proof.level_set.ranges import LevelSet, Trial
from drss_dl.screening.proof.level_set.surrogate import Choices, Guess, Premises
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.survey import Survey, setup_work
from drss_dl.screening.search.level_set.tuning import (
    PROBES,
    Tuning,
    choose,
    chords,
    loosened,
    missing_curvature,
    retune,
)
from drss_dl.screening.search.spacing import spacing

MAX_ROUNDS = 20  # in each phase
LEAST_ROUNDS = 10  # with a budget for fewer, the rule is not tried
FIRST_GUESS = 0.1  # the median move of a margin
MAX_GROWTH = 2.0  # in one round: a guess that overshoots may never come back
ROOM = 0.04  # that a guess leaves around the last region
WIDENING = 1.04  # for each failed guess, or a few sides would fail in turn for many rounds
SETTLED = 0.06  # the growth under which a rehearsal has found its guess
SAMPLED = 96  # searches from which the other sides are estimated
NEGLIGIBLE = 0.002  # the share of the samples that is not worth another round
CHEAP = 1e9  # multiply-adds for which a round need only gain ...
TRIFLING = 0.001  # ... this share of the wanted samples
PATIENT = 0.03  # the share of the budget that a round may cost to get a second chance
GENEROUS = 1.15  # on the estimate for a side that was not searched
BUDGET_HELD_BACK = 0.6  # the share of the budget that rehearsals leave, once a guess is wide enough
MODEST, LOOSE, MIXED = 1.2, 1.6, 2.1  # a guess this much wider than the estimates is confirmed
# by one stage of search, by a poor one, or by mixtures alone
# Passes over every side, for a tight, modest or loose guess.
PASSES_FOR_TIGHT, PASSES_FOR_MODEST, PASSES_FOR_LOOSE = (100, 5, 0.5)
SPAN = 1.2  # of a pull's reach: where its bound is tightest, before tuning
OVERDRAFT = 1.5  # budgets, for confirming a guess and again for using it
HASTY_TRIES = 6
HARD = 0.3  # with this share of the wanted samples left, a hasty search shrinks with care
CAREFUL = 2  # least gains, from which a careful search follows a hasty one that failed
FIRST_LEAP = 8.0  # in haste, the most that the first guess grows
NEARLY = 1.1  # a guess that grows by more is not worth checking, ...
LEAP = 0.6  # ... and has about this power of its growth left to grow
STALLED = 0.98  # the growth at which a hasty search stops shrinking
ROOMY = 1.3  # a guess this much wider than rough estimates mostly holds at once
FIRST_SHRINK = 0.88  # about what the first round after a guess makes of the reach


class ReachEstimate(NamedTuple):
    """How far Δ = β* − β goes, proven or guessed."""

    reach: Tensor  # (2n,) along each side
    usual: Tensor  # (2n,) an estimate of the true reach, which a loose bound may far exceed
    radius: Tensor  # in norm
    source: Survey | None  # along any other direction, as far as this, or else the sphere ...
    scale: Tensor | float = 1.0  # ... times this


class Round(NamedTuple):
    """The region that follows from an estimate."""

    survey: Survey
    binding: Tensor  # the sides whose limits shape it, those nearest the margin first
    usual: Tensor  # (2n,) what a search of every side would probably give
    growth: float  # of the region, over the estimate


class Inequality(NamedTuple):
    """What takes the weights out of the objective. By default, the shift's own bound does."""

    blocks: BlockBound | None = None
    by_pulls: bool = False


def least_work(anchor: Anchor) -> float:
    return LEAST_ROUNDS * setup_work(int((anchor.spare <= 0).sum()), len(anchor.beta))


def search_level_sets(
    proof: LevelSet,
    wanted: Tensor,
    budget: Budget,
    inequality: Inequality | None = None,
    least_gain: float = 0,
) -> None:
    """Feed the proof, for the `wanted` samples.

    With a `least_gain`, the samples that a round must promise, it first tries a shorter way.
    """
    search = Rounds(proof, wanted, budget, inequality or Inequality())
    if not search.has_doubts() or (least_gain and search.hurry(least_gain)):
        return
    search.slack = 1
    guess = search.rehearse()
    with budget.overdraft(OVERDRAFT):
        found = search.prove(guess)
    if found is None and budget.fell_short:
        with budget.overdraft(1):
            found = search.prove(search.by_the_box(guess))
    if found := search.shrink(found):
        with budget.overdraft(OVERDRAFT):
            search.clear(found)


class Rounds:
    def __init__(
        self, proof: LevelSet, wanted: Tensor, budget: Budget, inequality: Inequality
    ) -> None:
        self.proof, self.anchor, self.budget = proof, proof.anchor, budget
        self.spare, self.room, self.sides = self.anchor.spare, self.anchor.room, self.anchor.sides
        self.wanted, self.inequality = wanted & (self.room > 0), inequality
        self.n_wanted = int(self.wanted.sum())
        self.proven = ReachEstimate(proof.reach, proof.reach, proof.radius, None)
        self.tuning, self.turn = Tuning(), 0
        self.slack: float = 1

    def has_doubts(self) -> bool:
        return bool(self._undecided().any())

    def hurry(self, least_gain: float) -> bool:
        """Leap to a roomy guess, and shrink it while that pays. False if it needs more care."""
        if (found := self._round(self._first_guess(), tune=False, rehearsal=True)) is None:
            return False
        self._loosen(found)
        if self.slack > MODEST:
            return False
        self.slack = ROOMY
        guess = self._guess(found, min(1, FIRST_LEAP / max(found.growth, 1)))
        if (found := self.prove(guess, hasty=True)) is None:
            return self.n_wanted < CAREFUL * least_gain
        self.clear(found)
        if self._undecided().sum() > HARD * self.n_wanted:
            self.slack = 1
            self._tighten(found)
            self.clear(self.shrink(found) or found)
            return True
        expected = min(found.growth, FIRST_SHRINK)
        for count in range(MAX_ROUNDS):
            if expected > STALLED or self._gain(found, expected) < least_gain:
                break
            self._tighten(found)
            found = self._round(self.proven, tune=count % 2 == 0)
            if found is None or not self._confirm(found):
                break
            self.clear(found)
            expected = found.growth
        return True

    def rehearse(self) -> ReachEstimate:
        """Find, by cheap rounds that prove nothing, a guess that about reproduces itself."""
        guess, reserve = self._first_guess(), BUDGET_HELD_BACK * self.budget.left
        for count in range(MAX_ROUNDS):
            # A guess that is still held back would mislead the tuning.
            found = self._round(guess, tune=bool(guess.scale == 1), rehearsal=True)
            if found is None:
                break
            self._loosen(found)
            guess = self._guess(found, min(1, MAX_GROWTH / max(found.growth, 1)))
            settled = count and abs(found.growth * (1 + ROOM) - 1) < SETTLED
            if settled or (self.budget.left < reserve and found.growth < 1):
                break
            if found.growth > 1 and count > 1 and not self._promises(guess.usual):
                break
        return guess

    def prove(self, guess: ReachEstimate, hasty: bool = False) -> Round | None:
        """Grow the guess until its region lies inside it, or it no longer promises anything."""
        for count in range(HASTY_TRIES if hasty else MAX_ROUNDS):
            # The first hasty guess comes from too few samples to be given up on.
            hopeful = (hasty and not count) or self._promises(guess.usual)
            found = self._round(guess, tune=False) if hopeful else None
            if found is not None and hasty and found.growth > NEARLY:
                guess = self._guess(found, min(found.growth, MAX_GROWTH) ** LEAP)
                continue
            if found is None or self._confirm(found):
                return found
            grown, trial = self._guess(found, 1), found.survey.trial
            reach = grown.reach.maximum(guess.reach) if count else grown.reach
            reach = (WIDENING**count * reach).fmin(self.proven.reach)
            bounds = trial.margins[:]
            missed = trial.assumed[(bounds >= trial.premises.reach)[trial.assumed]]
            reach[missed] = reach.fmax((MODEST * bounds).fmin(self.proven.reach))[missed]
            guess = grown._replace(reach=reach)
        return None

    def by_the_box(self, guess: ReachEstimate) -> ReachEstimate:
        """A guess so wide that the region's box confirms it. It proves less, but at no cost."""
        self.slack = MODEST * len(self.anchor.beta) ** 0.5
        return guess._replace(reach=(self.slack * guess.usual).fmin(self.proven.reach))

    def shrink(self, last: Round | None) -> Round | None:
        """Feed the proven ranges back in. Without a proven guess, these are the sphere rule's."""
        expected = FIRST_SHRINK
        for count in range(MAX_ROUNDS):
            if last is not None:
                if not self._worth(last, expected, count):
                    break
                if self.slack == 1:  # it is cheap, and each region clears some that the next misses
                    self.clear(last)
                elif count:
                    self._tighten(last)
            found = self._round(self.proven, tune=True) if self._undecided().any() else None
            if found is None or not self._confirm(found):
                break
            # One round's growth is a noisy estimate, so a cheap search does not stop on it alone.
            cheap = found.survey.work_to_bound(len(found.binding)) < PATIENT * self.budget.total
            last, expected = (
                found,
                min((found.growth + expected) / 2 if cheap and count else found.growth, 0.99),
            )
            if not (found.growth < 0.7 or self._promises(found.usual)):
                break
        return last

    def clear(self, found: Round) -> None:
        """Try the samples that the region may clear, the likeliest first."""
        promise = self.room / found.usual[self.sides]
        rest = (self._undecided() & (promise > 1 / GENEROUS**2)).nonzero()[:, 0]
        rest = rest[promise[rest].argsort(descending=True)]
        found.survey.push_below(self.sides[rest], self.room[rest])
        self.budget.allows(1)
        self._collect(found)

    def _promises(self, reach: Tensor) -> bool:
        """Whether a reach somewhat under this one would settle another sample."""
        return bool((self._undecided() & (reach[self.sides] < 1.2 * self.room)).any())

    def _worth(self, last: Round, growth: float, done: int) -> bool:
        """Whether to go on, if another round would shrink the reach by this factor."""
        work = (done > 0 or self.slack == 1) * last.survey.work_to_bound(len(last.binding))
        least = int(TRIFLING * self.n_wanted) if done else 0
        worthwhile = growth < 0.7 or self._gain(last, growth) >= (
            NEGLIGIBLE * len(self.room) if work > CHEAP else least
        )
        shrinking = growth < 0.99 or done < (4 if self.slack == 1 else 1)
        return bool(worthwhile and shrinking and self.budget.left > work)

    def _gain(self, last: Round, growth: float) -> int:
        """How many more samples a region would clear, if it were this factor times the last."""
        reach = last.usual[self.sides]
        return int((self._undecided() & (growth * reach < self.room) & (self.room <= reach)).sum())

    def _first_guess(self) -> ReachEstimate:
        reach, _, radius, source, _ = self.proven
        move = FIRST_GUESS * spacing(self.anchor)
        scale = move / reach.median().clamp(min=move)
        return ReachEstimate(scale * reach, scale * reach, scale * radius, source, scale)

    def _undecided(self) -> Tensor:
        return self.wanted & (self.room <= self.proven.reach[self.sides])

    def _round(self, estimated: ReachEstimate, tune: bool, rehearsal: bool = False) -> Round | None:
        """None if there is nothing left to spend."""
        n, d = self.anchor.rows.shape
        guess = Guess(
            ~(self.spare > GENEROUS * estimated.usual[:n]), estimated.reach, estimated.radius
        )
        premises = Premises(self.anchor, guess)
        count = len(premises.which)
        if not (count and self.budget.allows(2 * setup_work(count, d))):
            return None
        self.budget.spend(40 * n * d * (d + 8))
        choices, missing = self._choose(premises, estimated, tune)
        axes = chords(missing, partial(self._extent, estimated, rehearsal))
        guess = loosened(premises, guess, choices, self.proven.reach)
        trial = Trial(self.anchor, guess, choices, axes)
        if trial.objective is None:
            return None
        return self._measure(Survey(trial, self.budget), estimated, rehearsal)

    def _choose(
        self, premises: Premises, estimated: ReachEstimate, tune: bool
    ) -> tuple[Choices, tuple[Tensor, Tensor]]:
        """The surrogate's choices, and the curvature that they leave missing."""
        last, count = estimated.source, len(premises.which)
        if (
            blocks := self.inequality.blocks
        ) is not None:  # which needs no tuning, and no curvature
            (choices,) = choose(premises, estimated.usual, [self.tuning], None)
            return choices._replace(blocks=blocks), (premises.rows[:0], self.spare[:0])

        def rough(rows: Tensor) -> Tensor:
            assert last is not None
            return estimated.scale * last.rough_reach(rows)

        spans = None
        if self.inequality.by_pulls and premises.pulls is not None:
            known = self.proof.sphere.reach(premises.pulls) * estimated.scale
            spans = SPAN * (rough(premises.pulls) if last else known).view(2, -1).mean(0)
        if tune and last is not None:
            probes = estimated.scale * last.extreme_points(-premises.rows[:: count // PROBES + 1])
            self.turn += 1
            candidates = self.tuning.neighbours(self.turn)
            self.tuning, choices, missing = retune(
                premises, estimated.usual, candidates, probes, rough, spans
            )
            return choices, missing
        (choices,) = choose(
            premises, estimated.usual, [self.tuning], rough if last else None, spans
        )
        return choices, missing_curvature(premises, [premises.bound(choices)])[0]

    def _extent(self, estimated: ReachEstimate, rehearsal: bool, rows: Tensor) -> Tensor:
        if estimated.source is None:
            reach = self.proof.sphere.reach(rows)
        else:
            reach = (
                estimated.source.rough_reach(rows) if rehearsal else estimated.source.along(rows)
            )
        known = self.proof.along(rows)
        if estimated is self.proven:
            return known
        return _with_room(estimated.scale * (1 + 2 * ROOM) * reach.relu()).fmin(known)

    def _measure(self, survey: Survey, estimated: ReachEstimate, rehearsal: bool) -> Round:
        """Search the binding sides, or a few of them, and estimate the others from those."""
        n, trial = len(self.spare), survey.trial
        middle, half = survey.estimate(self.anchor.rows)
        binding = trial.assumed[(trial.premises.reach <= estimated.reach)[trial.assumed]]
        binding = binding if len(binding) else trial.assumed
        binding = binding[(self.spare.abs() / half)[binding % n].argsort()]
        searched = (
            binding[:: len(binding) // SAMPLED + 1] if rehearsal or self.slack > 1 else binding
        )
        survey.tighten(trial.margins, searched)
        reach, start, half = trial.margins[:], torch.cat([-middle, middle]), half.repeat(2)
        estimate = start + half * ((reach - start) / half)[searched].nanmedian().nan_to_num(1)
        usual = reach.fmin(estimate).index_put((searched,), reach[searched]).relu()
        return Round(survey, binding, usual, (usual / estimated.usual)[binding].nanmedian().item())

    def _loosen(self, found: Round) -> None:
        """A looser guess is cheaper to prove. The box alone is within √d, and needs no search."""
        work = found.survey.work_to_bound(len(found.binding))
        passes = self.budget.left / work
        slack = (
            len(self.anchor.beta) ** 0.5
            if passes < PASSES_FOR_LOOSE
            else LOOSE
            if passes < PASSES_FOR_MODEST
            else MODEST
        )
        if self.budget.left < PASSES_FOR_LOOSE * len(found.binding) * found.survey.search_work / 2:
            slack = max(slack, MIXED)
        self.slack = max(self.slack, slack if passes < PASSES_FOR_TIGHT else 1)

    def _guess(self, found: Round, scale: float) -> ReachEstimate:
        usual = _with_room(scale * found.usual).fmin(self.proven.reach)
        reach = (self.slack * usual).fmin(self.proven.reach)
        radius = self.proven.radius.fmin(4 * found.survey.enclosure.radius)
        return ReachEstimate(reach, usual, radius, found.survey, scale)

    def _confirm(self, found: Round) -> bool:
        survey, trial = found.survey, found.survey.trial
        limits = trial.premises.reach
        unproven = trial.assumed[(limits < self.proven.reach)[trial.assumed]]
        if not survey.push_below(unproven, limits[unproven], every=True):
            self.slack *= MODEST
            return False
        if len(trial.axes.rows) and (trial.axes.reach < self.proof.along(trial.axes.rows)).any():
            survey.along(trial.axes.rows, trial.axes.reach)
        if not self.proof.confirm(trial):
            return False
        self._collect(found)
        return True

    def _tighten(self, found: Round) -> None:
        goals = (1 + ROOM) * found.usual[found.binding]
        found.survey.push_below(found.binding, goals, self.budget.left / 2)
        self._collect(found)

    def _collect(self, found: Round) -> None:
        self.proof.collect()
        reach = self.proof.reach
        self.proven = ReachEstimate(reach, reach.fmin(found.usual), self.proof.radius, found.survey)


def _with_room(reach: Tensor) -> Tensor:
    return reach + ROOM * reach.view(2, -1).mean(0).repeat(2).maximum(reach)
