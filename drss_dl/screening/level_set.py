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
REHEARSAL = 96  # searches in a round that only steers the guess
WORTHWHILE = 0.01  # the least shrinkage for which another round is run
GENEROUS = 1.15  # on the estimate for a side that was not searched
LEAST_ROUNDS = 10  # with a budget for fewer, the rule is not tried


class Belief(NamedTuple):
    """How far Δ = β* − β goes, proven or guessed."""

    reach: Tensor  # (2n,) along each side
    radius: Tensor  # in norm
    source: Region | Sphere  # along any other direction, as far as this ...
    scale: Tensor | float = 1.0  # ... times this


class Round(NamedTuple):
    """The region that follows from a belief."""

    surrogate: Surrogate
    region: Region
    assumed: Tensor  # the sides on which the surrogate relies
    reach: Tensor  # (2n,) bounds over the region
    likely: Tensor  # (2n,) what a search of every side would probably give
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
        self.proven = Belief(reach, self.sphere.longest, self.sphere)
        self.tuning = Tuning()

    def rehearse(self) -> Belief:
        """Find, by cheap rounds that prove nothing, a guess that about reproduces itself."""
        reach, radius, source, _ = self.proven
        scale = FIRST_GUESS / reach.median().clamp(min=FIRST_GUESS)
        guess = Belief(scale * reach, scale * radius, source, scale)
        for count in range(MAX_ROUNDS):
            found = self._round(guess, tune=True, searches=REHEARSAL)
            if found is None:
                break
            guess = self._guess(found, min(1, MAX_GROWTH / max(found.growth, 1)))
            if count and abs(found.growth * (1 + ROOM) - 1) < ROOM:
                break
        return guess

    def prove(self, guess: Belief) -> None:
        """Grow the guess until its region lies inside it, or it no longer promises anything."""
        for count in range(MAX_ROUNDS):
            if not self._promises(guess.reach):
                return
            found = self._round(guess, tune=False)
            if found is None:
                return
            if self._confirms(found, guess):
                self._accept(found)
                return
            grown = self._guess(found, 1)
            guess = grown._replace(reach=grown.reach.maximum(guess.reach)) if count else grown

    def shrink(self) -> None:
        """Feed the proven ranges back in. Without a proven guess, these are the sphere rule's."""
        for _ in range(MAX_ROUNDS):
            found = self._round(self.proven, tune=True)
            if found is None:
                return
            self._accept(found)
            enough = 1 - WORTHWHILE if self._promises(found.likely) else 0.7
            if not found.growth < enough:
                return

    def _promises(self, reach: Tensor) -> bool:
        """Whether a reach somewhat under this one would settle another sample."""
        return bool((self._undecided() & (reach[: len(self.spare)] < 1.2 * self.spare)).any())

    def _undecided(self) -> Tensor:
        return self.wanted & (self.spare <= self.proven.reach[: len(self.spare)])

    def _round(self, belief: Belief, tune: bool, searches: int | None = None) -> Round | None:
        """None if there is nothing left to gain, or to spend."""
        n, d = self.anchor.rows.shape
        which = (self.spare <= belief.reach[:n].relu()).nonzero()[:, 0]
        affordable = self.budget.left > 2 * setup_work(len(which), d)
        if not (affordable and len(which) and self._undecided().any()):
            return None
        self.budget.spend(40 * n * d * (d + 8))
        ranges = -belief.reach[which], belief.reach[which + n]
        premises = Premises(self.anchor, which, ranges, belief.radius)
        if tune and isinstance(belief.source, Region):
            self.tuning = _retune(premises, self.tuning, belief.source, belief.scale)
        surrogate = premises.surrogate(self.tuning, lambda axes: self._extent(belief, axes))
        region = Region(surrogate.objective, surrogate.basis, self.budget)
        assumed = torch.cat([which, which[self.spare[which] <= 0] + n])
        reach, likely = self._measure(region, belief, assumed, searches)
        growth = (likely / belief.reach)[assumed].nanmedian().item()
        return Round(surrogate, region, assumed, reach, likely, growth)

    def _extent(self, belief: Belief, axes: Tensor) -> Ranges:
        reach = _as_reach(belief.source.ranges(axes))
        if belief is not self.proven:
            reach = _with_room(belief.scale * reach)
        backward, forward = reach.fmin(_as_reach(self.sphere.ranges(axes))).view(2, -1)
        return -backward, forward

    def _measure(
        self, region: Region, belief: Belief, assumed: Tensor, searches: int | None
    ) -> tuple[Tensor, Tensor]:
        """Search the sides that matter most, as far as the budget goes. The rest get the box."""
        rows, n = self.anchor.rows, len(self.spare)
        reach = _as_reach(region.box_ranges(rows))
        middle, half = region.estimate(rows)
        ordered = assumed[(self.spare.abs() / half)[assumed % n].argsort()]
        quota = max(0, int(self.budget.left / (8 * region.search_work)))
        planned, skipped = ordered[:quota], ordered[quota:]
        searched = planned[:: len(planned) // searches + 1] if searches else planned
        goals = belief.reach
        if belief is self.proven:
            goals = torch.cat([self.spare, -self.spare])
        directions = rows[searched % n] * torch.where(searched < n, -1, 1)[:, None]
        reach[searched] = region.reach(directions, None if searches else goals[searched])
        start, half = torch.cat([-middle, middle]), half.repeat(2)
        estimate = start + half * ((reach - start) / half)[searched].nanmedian().nan_to_num(1)
        likely = reach.fmin(GENEROUS * estimate).index_copy_(0, skipped, reach[skipped])
        likely[planned] = reach.fmin(estimate)[planned]
        likely[searched] = reach[searched]
        return reach, likely.relu()

    def _guess(self, found: Round, scale: float) -> Belief:
        reach = _with_room(scale * found.likely).fmin(self.proven.reach)
        return Belief(reach, self.proven.radius.fmin(4 * found.region.radius), found.region, scale)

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
        """Add a proven region to what is known, and try the samples that it had left out."""
        region, reach = found.region, self.proven.reach.fmin(found.reach)
        self.proven = Belief(reach, self.proven.radius.fmin(region.radius), region)
        untried = self._undecided()
        untried[found.assumed % len(untried)] = False
        rest = untried.nonzero()[:, 0]
        rest = rest[self.spare[rest].argsort(descending=True)]
        bounds = region.reach(-self.anchor.rows[rest], self.spare[rest], precise=False)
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
