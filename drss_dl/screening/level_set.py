"""The level-set rule: credit the loss, and not only λ, with holding the optimum in place.

Ranges of the margins give a convex region that holds every optimum within them, and the region
gives new ranges. The rule grows a small guess until the region fits strictly inside it, which
proves the guess. It then shrinks the proven ranges while that pays.

Throughout, the 2n "sides" are the directions −a_i and then +a_i.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.anchor import Anchor
from drss_dl.screening.effort import Budget
from drss_dl.screening.region import Region, setup_work
from drss_dl.screening.sphere import Sphere
from drss_dl.screening.surrogate import Premises, Ranges, Surrogate, Tuning

MAX_ROUNDS = 20  # in each phase
FIRST_GUESS = 0.1  # the median move of a margin
MAX_GROWTH = 2.0  # in one round: a guess that overshoots may never come back
ROOM = 0.04  # that a guess leaves around the last region
SAMPLED = 96  # searches from which the other sides are estimated
WORTHWHILE = 0.01  # the least shrinkage for which another round is run
GENEROUS = 1.15  # on the estimate for a side that was not searched
LEAST_ROUNDS = 10  # with a budget for fewer, the rule is not tried
MODEST = 1.2  # a bound within this factor of the truth takes a short search
THOROUGH, THRIFTY = 12, 3  # searches of every side that a tight and a modest guess call for


class Belief(NamedTuple):
    """How far Δ = β* − β goes, proven or guessed."""

    reach: Tensor  # (2n,) along each side
    usual: Tensor  # (2n,) an estimate of the true reach, which a loose bound may far exceed
    radius: Tensor  # in norm
    source: Region | Sphere  # along any other direction, as far as this ...
    scale: Tensor | float = 1.0  # ... times this


class Round(NamedTuple):
    """The region that follows from a belief."""

    surrogate: Surrogate
    region: Region
    assumed: Tensor  # the sides on which the surrogate relies
    reach: Tensor  # (2n,) bounds over the region
    usual: Tensor  # (2n,) what a search of every side would probably give
    growth: float  # of the region, over the belief


def level_set_rule(anchor: Anchor, wanted: Tensor, budget: Budget) -> Tensor:
    """Which of the `wanted` samples are proven to stay outside the margin."""
    inside = int((anchor.spare <= 0).sum())
    if budget.left < LEAST_ROUNDS * setup_work(inside, len(anchor.beta)):
        return torch.zeros_like(wanted)
    search = LevelSets(anchor, wanted, budget)
    search.prove(search.rehearse())
    search.shrink()
    return wanted & (search.proven.reach[: len(wanted)] < anchor.spare)


class LevelSets:
    def __init__(self, anchor: Anchor, wanted: Tensor, budget: Budget) -> None:
        self.anchor, self.budget, self.sphere = anchor, budget, Sphere(anchor)
        self.spare = anchor.spare
        self.wanted = wanted & (self.spare > 0)
        reach = _as_reach(self.sphere.ranges(anchor.rows))
        self.proven = Belief(reach, reach, self.sphere.longest, self.sphere)
        self.tuning = Tuning()
        self.slack: float = 1

    def rehearse(self) -> Belief:
        """Find, by cheap rounds that prove nothing, a guess that about reproduces itself."""
        reach, _, radius, source, _ = self.proven
        scale = FIRST_GUESS / reach.median().clamp(min=FIRST_GUESS)
        guess = Belief(scale * reach, scale * reach, scale * radius, source, scale)
        for count in range(MAX_ROUNDS):
            # A guess that is still held back would mislead the tuning.
            found = self._round(guess, tune=bool(guess.scale == 1), rehearsal=True)
            if found is None:
                break
            guess = self._guess(found, min(1, MAX_GROWTH / max(found.growth, 1)))
            if count and abs(found.growth * (1 + ROOM) - 1) < ROOM:
                break
        return guess

    def prove(self, guess: Belief) -> None:
        """Grow the guess until its region lies inside it, or it no longer promises anything."""
        for count in range(MAX_ROUNDS):
            if not self._promises(guess.usual):
                return
            found = self._round(guess, tune=False)
            if found is None:
                return
            if self._confirms(found, guess):
                self._accept(found)
                return
            grown = self._guess(found, 1)
            reach = grown.reach.maximum(guess.reach) if count else grown.reach
            missed = found.assumed[(found.reach >= guess.reach)[found.assumed]]
            beyond = (min(self.slack, MODEST) * found.reach).fmin(self.proven.reach)
            reach[missed] = reach.fmax(beyond)[missed]
            guess = grown._replace(reach=reach)

    def shrink(self) -> None:
        """Feed the proven ranges back in. Without a proven guess, these are the sphere rule's."""
        for _ in range(MAX_ROUNDS):
            found = self._round(self.proven, tune=True)
            if found is None:
                return
            self._accept(found)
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
        which = (~(self.spare > belief.usual[:n].relu())).nonzero()[:, 0]
        affordable = self.budget.left > 2 * setup_work(len(which), d)
        if not (affordable and len(which) and self._undecided().any()):
            return None
        self.budget.spend(40 * n * d * (d + 8))
        ranges, usual = ((-side[which], side[which + n]) for side in (belief.reach, belief.usual))
        premises = Premises(self.anchor, which, ranges, usual, belief.radius)
        if tune and isinstance(belief.source, Region):
            self.tuning = _retune(premises, self.tuning, belief.source, belief.scale)
        surrogate = premises.surrogate(self.tuning, lambda axes: self._extent(belief, axes))
        region = Region(surrogate.objective, surrogate.basis, self.budget)
        assumed = torch.cat([which, which[self.spare[which] <= 0] + n])
        reach, estimate = self._measure(region, belief, assumed, rehearsal)
        growth = (estimate / belief.usual)[assumed].nanmedian().item()
        return Round(surrogate, region, assumed, reach, estimate, growth)

    def _extent(self, belief: Belief, axes: Tensor) -> Ranges:
        reach = _as_reach(belief.source.ranges(axes))
        if belief is not self.proven:
            reach = _with_room(belief.scale * min(self.slack, MODEST) * reach)
        backward, forward = reach.fmin(_as_reach(self.sphere.ranges(axes))).view(2, -1)
        return -backward, forward

    def _measure(
        self, region: Region, belief: Belief, assumed: Tensor, rehearsal: bool
    ) -> tuple[Tensor, Tensor]:
        """Bounds on each side, as tight as the budget allows, and estimates of the true reach."""
        rows, n = self.anchor.rows, len(self.spare)
        reach = _as_reach(region.box_ranges(rows))
        middle, half = region.estimate(rows)
        ordered = assumed[(self.spare.abs() / half)[assumed % n].argsort()]
        affordable = self.budget.left / (len(ordered) * region.search_work)
        self._loosen(affordable)
        thorough = self.slack == 1 and not rehearsal
        searched = ordered if thorough else ordered[:: len(ordered) // SAMPLED + 1]
        goals = torch.cat([self.spare, -self.spare]) if belief is self.proven else belief.reach
        reach[searched] = region.reach(self._sides(searched), goals[searched] if thorough else None)
        start, half = torch.cat([-middle, middle]), half.repeat(2)
        estimate = start + half * ((reach - start) / half)[searched].nanmedian().nan_to_num(1)
        usual = reach.fmin(GENEROUS * estimate)
        usual[assumed] = reach.fmin(estimate)[assumed]
        usual[searched] = reach[searched]
        if not (thorough or rehearsal):
            goals = self.slack * usual if belief is self.proven else goals
            bounds = region.reach_below(self._sides(ordered), goals[ordered], self.budget.left / 2)
            reach[ordered] = reach[ordered].fmin(bounds)
        return reach, usual.fmin(reach).relu()

    def _loosen(self, affordable: float) -> None:
        """A looser guess is cheaper to prove. The box alone is within √d, and needs no search."""
        if affordable < THRIFTY:
            self.slack = len(self.anchor.beta) ** 0.5
        elif affordable < THOROUGH:
            self.slack = max(self.slack, MODEST)

    def _sides(self, numbers: Tensor) -> Tensor:
        n = len(self.spare)
        return self.anchor.rows[numbers % n] * torch.where(numbers < n, -1, 1)[:, None]

    def _guess(self, found: Round, scale: float) -> Belief:
        usual = _with_room(scale * found.usual).fmin(self.proven.reach)
        reach = (self.slack * usual).fmin(self.proven.reach)
        radius = self.proven.radius.fmin(4 * found.region.radius)
        return Belief(reach, usual, radius, found.region, scale)

    def _confirms(self, found: Round, guess: Belief) -> bool:
        """Whether the region lies strictly inside every guess that its surrogate relied on."""
        axes, assumed = found.surrogate.axes, found.assumed
        along_axes = _as_reach(found.surrogate.axis_ranges)
        checks = [
            (found.reach[assumed], guess.reach[assumed], self.proven.reach[assumed]),
            (found.region.radius, guess.radius, self.proven.radius),
            (
                _as_reach(found.region.ranges(axes, along_axes)),
                along_axes,
                _as_reach(self.sphere.ranges(axes)),
            ),
        ]
        return all(((reached < limit) | (limit >= known)).all() for reached, limit, known in checks)

    def _accept(self, found: Round) -> None:
        """Add a proven region to what is known, and try the samples that it may yet clear."""
        region, reach = found.region, self.proven.reach.fmin(found.reach)
        usual = reach.fmin(found.usual)
        self.proven = Belief(reach, usual, self.proven.radius.fmin(region.radius), region)
        promise = self.spare / usual[: len(self.spare)]
        untried = self._undecided() & (promise > 1 / GENEROUS**2)
        if self.slack == 1:
            untried[found.assumed % len(untried)] = False
        rest = untried.nonzero()[:, 0]
        rest = rest[promise[rest].argsort(descending=True)]
        work = self.budget.left / (1 if self.slack > MODEST else 2)  # or keep some for shrinking
        bounds = region.reach_below(self._sides(rest), self.spare[rest], work)
        reach[rest] = reach[rest].fmin(bounds.relu())


def _retune(premises: Premises, tuning: Tuning, last: Region, scale: Tensor | float) -> Tuning:
    """The nearby tuning whose surrogate cuts deepest into the last region."""
    probes = scale * last.extreme_points(-premises.rows[:: len(premises.rows) // 64 + 1])

    def rough_extent(axes: Tensor) -> Ranges:
        middle, half = last.estimate(axes)
        return scale * (middle - half), scale * (middle + half)

    candidates = tuning.neighbours()
    cuts = [
        premises.surrogate(candidate, rough_extent).value(probes).quantile(0.25)
        for candidate in candidates
    ]
    return candidates[int(torch.stack(cuts).nan_to_num(-torch.inf).argmax())]


def _as_reach(ranges: Ranges) -> Tensor:
    """Ranges as distances backward and forward, stretched to hold zero. NaN stays NaN."""
    return torch.cat([-ranges[0], ranges[1]]).relu()


def _with_room(reach: Tensor) -> Tensor:
    return reach + ROOM * reach.view(2, -1).mean(0).repeat(2).maximum(reach)
