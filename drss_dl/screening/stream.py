"""Screening samples on disk: prove a region on a working set, and scan the rest."""

import math
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.problems import (
    Method,
    Outcome,
    enclose_problems,
    screen_problems,
    solve_anchors,
)
from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.scan import CEILING, FLOOR, Questions, Reading
from drss_dl.screening.proof.tally import Tally
from drss_dl.screening.search.effort import NARROW
from drss_dl.screening.search.goal import Directions
from drss_dl.screening.working_set import COPIES, FIRST_VALUES, WorkingSet
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

FIRST_SHARE = 0.01  # of the rows, if that is more than a first sample has
FIRST_HEADROOM, HEADROOM = 0.15, 0.1  # beyond the margin: the rows up to there are held too
SETTLED = 0.01  # the share of the working set that a rough scan may still find inside the margin
LOSSES_OF_RATE = 0.005, 0.04  # what the region's looseness may cost: at first, and after long work
FINEST = 0.01  # precision
WORTH_REFINING = 0.005  # the share of the samples in doubt, from which the rules go on
REFINING_COPIES = 12
REFINED_VALUES = 2**21  # of wide rows under a few factors, where the rules gain little on the scan
ROUGH_EFFORT = 0.1
ROUGH = 1e-6


class NominalModel(NamedTuple):
    """Of all the rows, though only some were needed to fit it."""

    task: Task
    fit: Solution
    margins: Tensor  # (n,)


class Stream:
    def __init__(self, working: WorkingSet, claim: Claim, limits: dict[str, Any]) -> None:
        self.working, self.samples, self.claim = working, working.samples, claim
        self.tally, self.limits, self._by_factors = Tally(claim), limits, False

    def screen(self, method: Method) -> tuple[Outcome, NominalModel]:
        samples, searches = self.samples, bool(method.stage("slow"))
        goal = Directions(*self._gather(method), scanned=True, both_sides=method.both_sides)
        # Narrow rows that can all be held need only a rough region, since the rules then go on.
        rough = self._room() >= len(samples.X) and samples.X.width <= NARROW
        first = method._replace(effort=method.effort * (ROUGH_EFFORT if rough else 1))
        model, reading = self._scan(first, goal)
        inside = (reading.margins < CEILING) & method.both_sides
        doubt = (((reading.in_premises > FLOOR) | inside) & ~self.tally.settled()).double().mean()
        if searches and doubt >= WORTH_REFINING:
            self._refine(method, goal, reading.margins, doubt.item())
        radii = self.tally.critical_radii()
        return Outcome(self.tally, radii, reading.in_premises > FLOOR, False), model

    def _refine(self, method: Method, goal: Directions, margins: Tensor, doubt: float) -> None:
        working, width = self.working, self.samples.X.width
        left = ~self.tally.removable() | working.held
        size = int(left.sum())
        if self._by_factors and width > NARROW and size * width > REFINED_VALUES and doubt < 0.1:
            return
        if size <= max(self._room(), int(working.held.sum())):
            working.fetch(left)
            self.tally.record_rest(screen_problems(self._solve()[2], method).tally)
        elif not self._by_factors:  # the more rows a level set has, the firmer it holds
            nearest = margins.masked_fill(working.held, -torch.inf).argsort()[: self._room()]
            working.fetch(working.held.index_fill(0, nearest, True))
            self._scan(method, goal, searching=True)

    def _room(self) -> int:
        """For how many rows the rules in memory have it."""
        fixed, one = (self.samples.bytes_needed(rows, REFINING_COPIES) for rows in (0, 1))
        return int(min(len(self.samples.X), (self.working.limit - fixed) / (one - fixed)))

    def _scan(
        self, method: Method, goal: Directions, searching: bool = False
    ) -> tuple[NominalModel, Reading]:
        """Prove and scan, until no row that is not held could have changed the proof."""
        while True:
            task, fit, anchors = self._solve()
            found = zip(enclose_problems(anchors, method, goal), fit.beta[0], strict=True)
            regions = [optima.enclosed(searching, also_at=beta) for optima, beta in found]
            asked = Questions([own.sketched() for own in regions], fit.beta[0], method.both_sides)
            scan = partial(self.working.scan, below=1 + HEADROOM / 2)
            if reading := self.tally.record_scan(anchors.claim, asked, scan):
                return NominalModel(task, fit, reading.margins), reading

    def _gather(self, method: Method) -> tuple[float, float]:
        """Fill the working set by rough rounds. Returns the precisions for `LOSSES_OF_RATE`."""
        working, samples, n = self.working, self.samples, len(self.claim.nominal)
        spare = (working.limit - samples.bytes_needed(0)) / (2 * 8 * COPIES)  # half of the limit
        first = samples.first_sample(min(max(FIRST_VALUES, FIRST_SHARE * samples.X.numel()), spare))
        working.fetch(first)
        # It stands for all rows.
        lam, headroom = (self.claim.lam * int(first.sum()) / n, FIRST_HEADROOM)
        method = method._replace(rules=[rule for rule in method.rules if rule.stage != "closed"])
        for turn in count():
            held, (_, fit, anchors) = working.held.clone(), self._solve(lam, ROUGH)
            found = enclose_problems(anchors, method, Directions(math.inf, scanned=True))
            regions = [own.enclosed(also_at=b) for own, b in zip(found, fit.beta[0], strict=True)]
            groups = anchors[0].groups
            self._by_factors = groups is not None and len(groups.moving) <= 3
            del anchors, fit
            if turn == 0:
                working.retain(torch.zeros_like(held))
            least = working.scan(Questions(regions), 1 + headroom).in_premises
            if turn == 0:  # so that no class is missing
                working.fetch(samples.first_sample(0))
            elif turn <= 2:
                working.retain((least <= 1 + 2 * HEADROOM) | samples.first_sample(0))
            if turn and (~held & (least <= FLOOR)).sum() <= SETTLED * held.sum():
                break
            lam, headroom = self.claim.lam, HEADROOM
        if not len(outside := least[least > FLOOR]):
            return FINEST if method.both_sides else math.inf, 0
        ranks = (min(len(outside), math.ceil(loss * n)) for loss in LOSSES_OF_RATE)
        aim, passable = (max(FINEST, outside.kthvalue(rank).values.item() - 1) for rank in ranks)
        return aim, passable

    def _solve(self, lam: float | None = None, tol: float = 0) -> tuple[Task, Solution, Anchors]:
        """Under another λ, what is found guides the search, and the tally refuses it."""
        task = self.working.task()
        limits: dict[str, Any] = self.limits | {"tol": max(tol, self.limits["tol"])}
        part = self.claim.on(self.working.held, task.features)
        part = part if lam is None else replace(part, lam=lam)
        fit = task.solve(part.nominal, part.lam, **limits)
        return task, fit, solve_anchors(task, part, fit, **limits)
