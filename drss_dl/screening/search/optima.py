"""Which rules enclose a two-class problem's optima, for directions that are not yet known."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof import absorption, rectangles, response
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.blocks import BlockBound
from drss_dl.screening.proof.hull import HullProof
from drss_dl.screening.proof.level_set import LevelSetProof
from drss_dl.screening.proof.optima import Body, Optima
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.screening.search import hull, level_set
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.blocks import bound_by_blocks
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.halves import propose_cut, solve_center
from drss_dl.screening.search.hull import Aim
from drss_dl.screening.search.plan import MANY, MAX_CUTS, NARROW
from drss_dl.screening.search.rectangles import MAX_ROWS, propose_mesh
from drss_dl.screening.search.region import Region
from drss_dl.screening.search.response import propose_response
from drss_dl.shifts import GroupShift

WORTH_A_ROUND = 0.96  # the factor by which a level set must be expected to shrink
HARMFUL = 0.5  # the median fall of a margin, from which a body is too wide for a scan
USELESS = 5.0  # a level set that moves most scores by this much is given up


def sphere_only(anchor: Anchor) -> Optima:
    return Optima([Sphere(anchor).body()], [Body.around(anchor.beta)])


def enclose(anchor: Anchor, aim: Aim, budget: Budget) -> Optima:
    with torch.inference_mode():  # which makes the many small operations much cheaper
        optima, precise = _by_factors(Optima([], [Body.around(anchor.beta)]), anchor, aim, budget)
        if optima.bounds and (precise or math.isinf(aim.precision)):
            return optima
        optima = optima.within(Sphere(anchor).body())
        if math.isinf(aim.precision):
            return optima
        (n, d), everything = anchor.rows.shape, anchor.nominal >= 0
        if d > NARROW:
            if (answer := propose_response(anchor, budget)) is not None:
                body = response.body(anchor, answer)
                # A scan must hold each row that this body cannot clear, so a wide one would harm.
                if body is not None and not (aim.scan and _reach(anchor, body) > HARMFUL):
                    optima = optima.within(body, body)
            if aim.problems > 1 and n < d:  # where the slower rules add little
                return optima
            if absorption.applies(anchor) and (proposal := propose_absorption(anchor, budget)):
                body = absorption.body(anchor, proposal)
                optima = optima if body is None else optima.within(body)
        return _by_level_sets(optima, anchor, aim, budget, everything, MAX_CUTS)


def _reach(anchor: Anchor, body: Body) -> float:
    return (anchor.margins - body.least(anchor.rows)).median().item()


def _by_factors(optima: Optima, anchor: Anchor, aim: Aim, budget: Budget) -> tuple[Optima, bool]:
    """Also whether it is as precise as the other rules could make it."""
    (n, d), factors = anchor.rows.shape, anchor.shift.factors(anchor.nominal)
    if factors is None:
        return optima, False
    plane = rectangles.weight_plane(anchor)
    if plane is not None and n <= MAX_ROWS:
        found = propose_mesh(
            anchor, plane, anchor.nominal < 0, budget, aim.precision, aim.most_vertices(d)
        )
        if found is not None and (bodies := rectangles.bodies(anchor, found.mesh)) is not None:
            return optima.within(*bodies), True
    if not hull.suits(proof := HullProof(anchor, factors)):
        return optima, False
    precise = hull.search_hull(proof, aim, budget)
    return optima.within(*proof.bodies()), precise or d > NARROW


def _by_level_sets(
    optima: Optima, anchor: Anchor, aim: Aim, budget: Budget, everything: Tensor, cuts: int
) -> Optima:
    shift, narrow = anchor.shift, len(anchor.beta) <= NARROW
    cut = propose_cut(anchor, everything) if cuts and narrow and aim.problems < MANY else None
    if cut and isinstance(shift, GroupShift) and (halves := shift.halves(*cut)):
        parts = []
        for half in halves:
            beta, dual = solve_center(anchor, half)
            own = replace(anchor, shift=half, beta=beta, dual=dual)
            parts.append(_by_level_sets(sphere_only(own), own, aim, budget, everything, cuts - 1))
        return optima._replace(halves=parts)
    for own_rule in _inequalities(anchor, budget):
        budget.renew()
        if not level_set.affordable(anchor, budget):
            break
        proof = LevelSetProof(anchor)
        region = _Tightest(proof, everything, budget, own_rule).run()
        if region is not None and (box := proof.body()) is not None:
            return optima.within(box if aim.scan else _Searched(proof, region))
    return optima


def _inequalities(anchor: Anchor, budget: Budget) -> Iterator[bool | BlockBound]:
    """What a level set may build on, the tightest first."""
    budget.renew()
    if level_set.affordable(anchor, budget) and (blocks := bound_by_blocks(anchor, budget)):
        yield blocks
    if anchor.shift.pulls(anchor.nominal, anchor.rows[:, :1]) is not None:
        yield True
    yield False


class _Tightest(level_set.LevelSets):
    """It goes on while the region shrinks, whatever that does for the samples."""

    def run(self) -> Region | None:
        guess = self.rehearse()
        with self.budget.overdraft(level_set.OVERDRAFT):
            found = self.prove(guess)
        found = self.shrink(found)
        return found and found.region

    def clear(self, found: level_set.Round) -> None:
        """No sample is to be proven."""

    def _promises(self, reach: Tensor) -> bool:
        return bool(reach.median() < USELESS)

    def _undecided(self) -> Tensor:
        return self.anchor.nominal >= 0

    def _worth(self, last: level_set.Round, growth: float, done: int) -> bool:
        work = last.region.work_to_bound(len(last.binding))
        return growth < WORTH_A_ROUND and self.budget.left > work


class _Searched(NamedTuple):
    """A level set, along which each direction gets a search of its own."""

    proof: LevelSetProof
    region: Region

    def least(self, rows: Tensor) -> Tensor:
        with torch.inference_mode():
            self.region.budget.renew()
            sides = torch.arange(len(rows), device=rows.device)
            self.region.tighten(self.region.trial.along(rows), sides)
            return self.proof.least(rows)
