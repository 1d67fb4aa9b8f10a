"""Solving at many vertices, each from the two ends of its edge, and only as well as that pays."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl._support.parallel import run_in_threads
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.vertices import Vertices
from drss_dl.screening.search.group.curvature import Near
from drss_dl.svm import choice, coordinate_ascent
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems, Solution
from drss_dl.svm.work import work_done

ACCURACY = 1e-8
SWEEP_ROUNDS = 6
BAND = 0.03  # the rows this near to the margin are swept, beside those on its wrong side
SWEPT_BYTES = 2**21  # for each table of one number a vertex and a row


class Edge(NamedTuple):
    start: Vertex
    end: Vertex


def solve_work(n: int, d: int) -> float:
    """About how many multiply-adds one vertex costs."""
    if d > choice.WIDE:
        return 1e7 + 300 * n * d
    near = min(int((n * d) ** (2 / 3) / 4), 4 * d + int(n**0.5))
    return 3e6 + 60 * near * d * min(near, d, 200) + 1000 * n * (d + 8) ** 0.5


def passes_work(n: int, d: int) -> float:
    """What a vertex costs beside its pivots, which count their own work."""
    return 3e6 + n * (10 * d + 1500)


def corners_work(anchor: Anchor) -> float:
    assert anchor.groups is not None
    return float(2 ** len(anchor.groups.moving) * solve_work(*anchor.rows.shape))


class VertexSolver:
    """Of each vertex it remembers only the `near` samples that are nearest to its margin.

    Given a `gap`, wide rows are solved no further than that.
    """

    def __init__(
        self, vertices: Vertices, near: int, tol: float = ACCURACY, gap: float = 0
    ) -> None:
        self.vertices, self.anchor, self.tol = vertices, vertices.anchor, tol
        n, d = self.anchor.rows.shape
        self.near_count, self.gap = min(n, near), gap if choice.sweeps(self.anchor.rows) else 0
        self.work = self._expected = 5e7 + 20 * n * d if self.gap else solve_work(n, d)
        self._parts: list[Near] = []

    def near(self, numbers: Tensor) -> Near:
        if len(self._parts) > 1:
            self._parts = [Near(*map(torch.cat, zip(*self._parts, strict=True)))]
        return Near(*(values[numbers] for values in self._parts[0]))

    def add(self, edges: dict[Vertex, Edge | None]) -> Iterator[tuple[Tensor, Tensor, float]]:
        """Hand solutions to the checker, and yield each batch's factors, margins and work."""
        anchor, new, n = self.anchor, list(edges), len(self.anchor.rows)
        parts = batch_slices(len(new), 12 * n, device=anchor.rows.device)
        for part in (
            batch_slices(len(new), n, max(SWEPT_BYTES, 256 * n))
            if self.gap or self._pivots()
            else parts
        ):
            factors, signs = anchor.rows.new_tensor(new[part]), torch.ones_like(anchor.dual)
            weights = self.vertices.weights(factors)
            problems = Problems.untilted(
                anchor.rows, signs, weights, anchor.lam, anchor.loss, anchor.thresholds
            )
            own = [edge for vertex in new[part] if (edge := edges[vertex])]
            start = (
                self._start(factors, own) if own else Point(anchor.beta[None], anchor.dual[None])
            )
            before, expected = work_done(), len(factors) * self._expected
            if pivoted := self._pivots() and (bool(own) or not choice.sweeps(anchor.rows)):
                from drss_dl.svm.pivoting import pivot  # slow to import

                (beta, dual), margins = pivot(replace(problems, features=self._by_row), start)
            elif own and self.gap:
                beta, dual, margins, *_ = _sweep(problems, start, self.gap)
            else:
                beta, dual, margins, *_ = solve(problems, start, tol=self.tol)
            self.vertices.add(new[part], beta, dual)
            shortfall = 1 - margins
            leeway = anchor.loss.leeway(shortfall).div_(anchor.norms)
            samples = leeway.topk(self.near_count, dim=1, largest=False, sorted=False).indices
            kept = (values.gather(1, samples) for values in (shortfall, dual, weights))
            self._parts.append(Near(samples, *kept))
            counted, passes = work_done() - before, len(factors) * passes_work(*anchor.rows.shape)
            work = counted + passes if pivoted else max(counted, expected)
            self.work = work / len(factors) if own else self.work
            yield factors, margins, 1e8 + work

    def _pivots(self) -> bool:
        anchor, solved = self.anchor, len(self.vertices.numbers)
        # Where a gap may be left, rough sweeps cost far less than exact pivots.
        return not self.gap and choice.pivots(anchor.rows, anchor.loss, solved)

    @cached_property
    def _by_row(self) -> Tensor:
        return self.anchor.rows.contiguous()

    def _start(self, factors: Tensor, edges: list[Edge]) -> Point:
        anchor, known, solved = self.anchor, self.vertices.numbers, self.vertices.solved
        ends = torch.tensor(
            [[known[end] for end in edge] for edge in edges], device=factors.device
        ).T
        first, last = solved.factors[ends]
        share = ((factors - first) * (last - first)).sum(1) / (last - first).square().sum(1)
        share = share.nan_to_num(0).clamp(0, 1)[:, None]
        beta = solved.beta[ends[0]].lerp(solved.beta[ends[1]], share)
        if not (self.gap or self._pivots()) and self.near_count < len(anchor.rows):
            return Point(beta, anchor.loss.best_dual(anchor.thresholds - beta @ anchor.rows.T))
        mass = self._mass(ends[0]).lerp_(self._mass(ends[1]), share)
        dual = mass.div_(self.vertices.weights(first.lerp(last, share))).nan_to_num_(0)
        return Point(beta, anchor.loss.feasible(dual))

    def _mass(self, numbers: Tensor) -> Tensor:
        """weight·α at these vertices."""
        solved, near = self.vertices.solved, self.near(numbers)
        products = solved.beta[numbers] @ self.anchor.rows.T
        dual = self.anchor.loss.best_dual(self.anchor.thresholds - products)
        dual.scatter_(1, near.samples, near.dual)
        return dual.mul_(self.vertices.weights(solved.factors[numbers]))


def _sweep(problems: Problems, start: Point, gap: float) -> Solution:
    """Coordinate ascent near the margin, with the passes over all rows shared by the batch."""
    from drss_dl.svm.compiled import sweep  # slow to import

    loss, rows, ones = problems.loss, problems.features.contiguous(), problems.signs[0]
    kappa, gains = loss.dual_curvature, problems.weights / problems.lam
    shared = rows.numpy(), ones.numpy(), problems.each_threshold().numpy()
    stiffness = gains * problems.norms.square() + kappa
    cap = 1.0 if loss.dual_is_capped else coordinate_ascent.UNCAPPED
    found, dual = problems.assess(start), start.dual.clone()
    beta, goal = problems.pull(dual) / problems.lam, gap / found.objective + ACCURACY
    for turn in range(SWEEP_ROUNDS):
        shortfall = 1 - found.margins
        active = (loss.leeway(shortfall) < BAND) | (dual != loss.best_dual(shortfall))
        active &= gains > 0
        jobs = []
        for number in (found.gap > goal).nonzero()[:, 0].tolist():
            own = active[number].nonzero()[:, 0]
            # About so much on each of the rows that lie on the margin adds up to the gap allowed.
            slope = gap / problems.weights[number].max() / 10
            fixed = *shared, gains[number].numpy(), stiffness[number].numpy()
            state = own.numpy(), dual[number].numpy(), beta[number].numpy()
            limits = slope.item() / 2**turn, 200 * len(own)
            jobs.append(partial(sweep, *fixed, kappa, cap, *state, *limits))
        run_in_threads(jobs)
        found = problems.assess(Point(beta, dual))
        if (found.gap <= goal).all():
            return found
    return solve(problems, found.point, tol=ACCURACY)
