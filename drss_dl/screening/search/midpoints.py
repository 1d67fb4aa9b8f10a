"""Solving at many vertices, each from the two ends of its edge, and only as well as that pays."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.cells import Vertex
from drss_dl.screening.proof.vertices import Vertices
from drss_dl.screening.search.vertices import solve_work
from drss_dl.svm import coordinate_ascent
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems, Solution

ACCURACY = 1e-8
SWEEP_ROUNDS = 6
BAND = 0.03  # the rows this near to the margin are swept, beside those on its wrong side
BATCH_BYTES = 2**21  # for each table of one number a vertex and a row


class Edge(NamedTuple):
    start: Vertex
    end: Vertex
    share: float  # of the way from one to the other


class MidpointSolver:
    """Of each vertex's α it remembers only what the margins do not give."""

    def __init__(self, vertices: Vertices, gap: float) -> None:
        self.vertices, self.anchor, self.gap = vertices, vertices.anchor, gap
        n, d = self.anchor.rows.shape
        self._sweeps = coordinate_ascent.suits(self.anchor.rows)
        self.corner_work = solve_work(n, d)
        self.work = 5e7 + 20 * n * d if self._sweeps else self.corner_work
        self._listed = self.anchor.rows.new_zeros(0, min(n, 3 * d), dtype=torch.long)
        self._duals = self._listed.double()

    def add_corners(self, corners: list[Vertex]) -> None:
        start = Point(self.anchor.beta[None], self.anchor.dual[None])
        self._add(corners, solve(self._problems(corners), start, tol=ACCURACY))

    def add_midpoints(self, edges: dict[Vertex, Edge]) -> None:
        new, n = list(edges), len(self.anchor.rows)
        for part in batch_slices(len(new), n, max(BATCH_BYTES, 8 * 16 * n)):
            problems, own = self._problems(new[part]), [edges[vertex] for vertex in new[part]]
            share = problems.weights.new_tensor([edge.share for edge in own])[:, None]
            first = self._solution([edge.start for edge in own])
            last = self._solution([edge.end for edge in own])
            beta, mass = (a.lerp_(b, share) for a, b in zip(first, last, strict=True))
            start = Point(beta, problems.loss.feasible(mass.div_(problems.weights).nan_to_num_(0)))
            if self._sweeps:
                self._add(new[part], _sweep(problems, start, self.gap))
            else:
                self._add(new[part], solve(problems, start, tol=ACCURACY))

    def _problems(self, vertices: list[Vertex]) -> Problems:
        anchor = self.anchor
        weights = self.vertices.weights(anchor.rows.new_tensor(vertices))
        signs = torch.ones_like(anchor.dual)
        return Problems.untilted(anchor.rows, signs, weights, anchor.lam, anchor.loss)

    def _solution(self, vertices: list[Vertex]) -> tuple[Tensor, Tensor]:
        """β, and weight·α."""
        numbers, solved = [self.vertices.numbers[v] for v in vertices], self.vertices.solved
        beta = solved.beta[numbers]
        dual = self.anchor.loss.best_dual(1 - beta @ self.anchor.rows.T)
        dual.scatter_(1, self._listed[numbers], self._duals[numbers])
        return beta, dual.mul_(self.vertices.weights(solved.factors[numbers]))

    def _add(self, vertices: list[Vertex], found: Solution) -> None:
        self.vertices.add(vertices, found.beta, found.dual)
        shortfall = 1 - found.margins
        surprise = (found.dual - self.anchor.loss.best_dual(shortfall)).abs_()
        surprise += shortfall.abs_() < 1e-9  # where rounding decides the side
        listed = surprise.topk(self._listed.shape[1], dim=1, sorted=False).indices
        self._listed = torch.cat([self._listed, listed])
        self._duals = torch.cat([self._duals, found.dual.gather(1, listed)])


def _sweep(problems: Problems, start: Point, gap: float) -> Solution:
    """Coordinate ascent near the margin, with the passes over all rows shared by the batch."""
    from drss_dl.svm.compiled import sweep  # slow to import

    loss, rows, ones = problems.loss, problems.features.contiguous(), problems.signs[0]
    kappa, gains = loss.dual_curvature, problems.weights / problems.lam
    stiffness = gains * problems.norms.square() + kappa
    cap = 1.0 if loss.dual_is_capped else coordinate_ascent.UNCAPPED
    found, dual = problems.assess(start), start.dual.clone()
    beta, goal = problems.pull(dual) / problems.lam, gap / found.objective + ACCURACY
    for turn in range(SWEEP_ROUNDS):
        shortfall = 1 - found.margins
        active = (loss.leeway(shortfall) < BAND) | (dual != loss.best_dual(shortfall))
        active &= gains > 0
        for number in (found.gap > goal).nonzero()[:, 0].tolist():
            own = active[number].nonzero()[:, 0]
            # About so much on each of the rows that lie on the margin adds up to the gap allowed.
            slope = gap / problems.weights[number].max() / 10
            constants = (part.numpy() for part in (rows, ones, gains[number], stiffness[number]))
            state = own.numpy(), dual[number].numpy(), beta[number].numpy()
            limits = slope.item() / 2**turn, 200 * len(own)
            terms: list[Any] = [*constants, kappa, cap, *state, *limits]
            sweep(*terms)
        found = problems.assess(Point(beta, dual))
        if (found.gap <= goal).all():
            return found
    return solve(problems, found.point, tol=ACCURACY)
