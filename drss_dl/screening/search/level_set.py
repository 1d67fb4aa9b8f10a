"""The search for ranges of the margins that the level-set rule can prove.

It grows a small guess until the checker confirms it, and then shrinks the proven ranges while that
pays. Throughout, the 2n "sides" are the directions −a_i and then +a_i.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.level_set import LevelSetProof, Trial
from drss_dl.screening.proof.surrogate import Guess, Premises
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.region import Region, setup_work
from drss_dl.screening.search.tuning import PROBES, Tuning, choose, chords, retune

MAX_ROUNDS = 20  # in each phase
FIRST_GUESS = 0.1  # the median move of a margin
MAX_GROWTH = 2.0  # in one round: a guess that overshoots may never come back
ROOM = 0.04  # that a guess leaves around the last region
SAMPLED = 96  # searches from which the other sides are estimated
WORTHWHILE = 0.01  # the least shrinkage for which another round is run
GENEROUS = 1.15  # on the estimate for a side that was not searched
LEAST_ROUNDS = 10  # with a budget for fewer, the rule is not tried
RESERVE = 0.6  # the share of the budget that rehearsals leave, once a guess is wide enough
MODEST = 1.2  # a bound within this factor of the truth takes a short search
THOROUGH, THRIFTY = 12, 3  # searches of every side that a tight and a modest guess call for


class Belief(NamedTuple):
    """How far Δ = β* − β goes, proven or guessed."""

    reach: Tensor  # (2n,) along each side
    usual: Tensor  # (2n,) an estimate of the true reach, which a loose bound may far exceed
    radius: Tensor  # in norm
    source: Region | None  # along any other direction, as far as this, or else the sphere ...
    scale: Tensor | float = 1.0  # ... times this


class Round(NamedTuple):
    """The region that follows from a belief."""

    region: Region
    reach: Tensor  # (2n,) bounds over the region
    usual: Tensor  # (2n,) what a search of every side would probably give
    growth: float  # of the region, over the belief


def affordable(anchor: Anchor, budget: Budget) -> bool:
    inside = int((anchor.spare <= 0).sum())
    return budget.allows(LEAST_ROUNDS * setup_work(inside, len(anchor.beta)))


def search_level_sets(proof: LevelSetProof, wanted: Tensor, budget: Budget) -> None:
    """Feed the proof, for the sake of the `wanted` samples."""
    search = LevelSets(proof, wanted, budget)
    search.prove(search.rehearse())
    search.shrink()


class LevelSets:
    def __init__(self, proof: LevelSetProof, wanted: Tensor, budget: Budget) -> None:
        self.proof, self.anchor, self.budget = proof, proof.anchor, budget
        self.spare = self.anchor.spare
        self.wanted = wanted & (self.spare > 0)
        self.proven = Belief(proof.reach, proof.reach, proof.radius, None)
        self.tuning = Tuning()
        self.slack: float = 1

    def rehearse(self) -> Belief:
        """Find, by cheap rounds that prove nothing, a guess that about reproduces itself."""
        reach, _, radius, source, _ = self.proven
        scale = FIRST_GUESS / reach.median().clamp(min=FIRST_GUESS)
        guess = Belief(scale * reach, scale * reach, scale * radius, source, scale)
        reserve = RESERVE * self.budget.left
        for count in range(MAX_ROUNDS):
            # A guess that is still held back would mislead the tuning.
            found = self._round(guess, tune=bool(guess.scale == 1), rehearsal=True)
            if found is None:
                break
            guess = self._guess(found, min(1, MAX_GROWTH / max(found.growth, 1)))
            settled = count and abs(found.growth * (1 + ROOM) - 1) < ROOM
            if settled or (self.budget.left < reserve and found.growth < 1):
                break
        return guess

    def prove(self, guess: Belief) -> None:
        """Grow the guess until its region lies inside it, or it no longer promises anything."""
        for count in range(MAX_ROUNDS):
            if not self._promises(guess.usual):
                return
            found = self._round(guess, tune=False)
            if found is None or self._submit(found):
                return
            grown, assumed = self._guess(found, 1), found.region.trial.assumed
            reach = grown.reach.maximum(guess.reach) if count else grown.reach
            missed = assumed[(found.reach >= guess.reach)[assumed]]
            beyond = (min(self.slack, MODEST) * found.reach).fmin(self.proven.reach)
            reach[missed] = reach.fmax(beyond)[missed]
            guess = grown._replace(reach=reach)

    def shrink(self) -> None:
        """Feed the proven ranges back in. Without a proven guess, these are the sphere rule's."""
        for _ in range(MAX_ROUNDS):
            found = self._round(self.proven, tune=True)
            if found is None or not self._submit(found):
                return
            enough = 1 - WORTHWHILE if self._promises(found.usual) else 0.7
            if not found.growth < enough:
                return

    def _promises(self, reach: Tensor) -> bool:
        """Whether a reach somewhat under this one would settle another sample."""
        return bool((self._undecided() & (reach[: len(self.spare)] < 1.2 * self.spare)).any())

    def _undecided(self) -> Tensor:
        return self.wanted & (self.spare <= self.proven.reach[: len(self.spare)])

    def _round(self, belief: Belief, tune: bool, rehearsal: bool = False) -> Round | None:
        """None if there is nothing left to gain, or to spend."""
        n, d = self.anchor.rows.shape
        guess = Guess(~(self.spare > belief.usual[:n].relu()), belief.reach, belief.radius)
        count = int(guess.used.sum())
        if not (count and self._undecided().any() and self.budget.allows(2 * setup_work(count, d))):
            return None
        self.budget.spend(40 * n * d * (d + 8))
        premises, last = Premises(self.anchor, guess), belief.source

        def rough(rows: Tensor) -> Tensor:
            assert last is not None
            middle, half = last.estimate(rows)
            return belief.scale * torch.cat([half - middle, half + middle])

        if tune and last is not None:
            probes = belief.scale * last.extreme_points(-premises.rows[:: count // PROBES + 1])
            self.tuning = retune(premises, belief.usual, self.tuning, probes, rough)
        choices = choose(premises, belief.usual, self.tuning, last and rough)
        axes = chords(premises, premises.bound(choices), lambda rows: self._extent(belief, rows))
        trial = Trial(self.anchor, guess, choices, axes)
        if trial.objective is None:
            return None
        region = Region(trial, self.budget)
        reach, estimate = self._measure(region, belief, rehearsal)
        growth = (estimate / belief.usual)[trial.assumed].nanmedian().item()
        return Round(region, reach, estimate, growth)

    def _extent(self, belief: Belief, rows: Tensor) -> Tensor:
        reach = (
            self.proof.sphere.reach(rows) if belief.source is None else belief.source.along(rows)
        )
        known = self.proof.along(rows)
        if belief is self.proven:
            return known
        return _with_room(belief.scale * min(self.slack, MODEST) * reach.relu()).fmin(known)

    def _measure(self, region: Region, belief: Belief, rehearsal: bool) -> tuple[Tensor, Tensor]:
        """Bounds on each side, as tight as the budget allows, and estimates of the true reach."""
        n, margins, assumed = len(self.spare), region.trial.margins, region.trial.assumed
        middle, half = region.estimate(self.anchor.rows)
        ordered = assumed[(self.spare.abs() / half)[assumed % n].argsort()]
        if rehearsal or belief is self.proven:  # a guess under test keeps the slack that it has
            self._loosen(region, len(ordered))
        thorough = self.slack == 1 and not rehearsal
        searched = ordered if thorough else ordered[:: len(ordered) // SAMPLED + 1]
        goals = torch.cat([self.spare, -self.spare]) if belief is self.proven else belief.reach
        region.tighten(margins, searched, goals[searched] if thorough else None)
        reach, start, half = margins[:].relu(), torch.cat([-middle, middle]), half.repeat(2)
        estimate = start + half * ((reach - start) / half)[searched].nanmedian().nan_to_num(1)
        usual = reach.fmin(GENEROUS * estimate)
        usual[assumed] = reach.fmin(estimate)[assumed]
        usual[searched] = reach[searched]
        if not (thorough or rehearsal):
            if belief is self.proven:
                region.push_below(ordered, self.slack * usual[ordered], self.budget.left / 2)
            else:
                region.push_below(ordered, goals[ordered])
            reach = margins[:].relu()
        return reach, usual.fmin(reach).relu()

    def _loosen(self, region: Region, sides: int) -> None:
        """A looser guess is cheaper to prove. The box alone is within √d, and needs no search."""
        if self.budget.left < THRIFTY * region.work_to_bound(sides):
            self.slack = len(self.anchor.beta) ** 0.5
        elif self.budget.left < THOROUGH * sides * region.search_work:
            self.slack = max(self.slack, MODEST)

    def _guess(self, found: Round, scale: float) -> Belief:
        usual = _with_room(scale * found.usual).fmin(self.proven.reach)
        reach = (self.slack * usual).fmin(self.proven.reach)
        radius = self.proven.radius.fmin(4 * found.region.enclosure.radius)
        return Belief(reach, usual, radius, found.region, scale)

    def _submit(self, found: Round) -> bool:
        """Have the region confirmed, and then try the samples that it may yet clear."""
        region, trial, proof = found.region, found.region.trial, self.proof
        region.along(trial.axes.rows, trial.axes.reach)
        if not proof.confirm(trial):
            return False
        usual = proof.reach.fmin(found.usual)
        promise = self.spare / usual[: len(self.spare)]
        untried = self.wanted & ~proof.removable() & (promise > 1 / GENEROUS**2)
        if self.slack == 1:
            untried[trial.assumed % len(untried)] = False
        rest = untried.nonzero()[:, 0]
        rest = rest[promise[rest].argsort(descending=True)]
        work = self.budget.left / (1 if self.slack > MODEST else 2)  # or keep some for shrinking
        region.push_below(rest, self.spare[rest], work)
        proof.collect()
        self.proven = Belief(proof.reach, usual, proof.radius, region)
        return True


def _with_room(reach: Tensor) -> Tensor:
    return reach + ROOM * reach.view(2, -1).mean(0).repeat(2).maximum(reach)
