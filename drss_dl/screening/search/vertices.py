"""Solving the problem at the vertices of the group rule's cells, each from its neighbours."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from drss_dl.screening.proof.cells import Vertex
from drss_dl.screening.proof.vertices import Vertices
from drss_dl.screening.search.curvature import Near
from drss_dl.svm import coordinate_ascent
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems

SCALE_WEIGHT = 0.1  # of a change that all factors share, beside one in their ratios


def solve_work(n: int, d: int) -> float:
    """About how many multiply-adds one vertex costs."""
    if d > coordinate_ascent.LEAST_WIDTH:
        return 1e7 + 300 * n * d
    near = min(int((n * d) ** (2 / 3) / 4), 4 * d + int(n**0.5))
    return 3e6 + 60 * near * d * min(near, d, 200) + 1000 * n * (d + 8) ** 0.5


class VertexSolver:
    """It remembers, for each vertex, only the samples nearest to its margin."""

    def __init__(self, vertices: Vertices, tol: float) -> None:
        self.vertices, self.anchor, self.tol = vertices, vertices.anchor, tol
        n, d = self.anchor.rows.shape
        bending = int((self.anchor.loss.leeway(1 - self.anchor.margins) == 0).sum())
        self.near_count = min(n, max(10 * d, int(2 * n**0.5), 3 * bending // 2))
        self._parts: list[Near] = []
        self._places = np.empty((0, 0))

    def near(self, numbers: Tensor) -> Near:
        if len(self._parts) > 1:
            self._parts = [Near(*map(torch.cat, zip(*self._parts, strict=True)))]
        return Near(*(values[numbers] for values in self._parts[0]))

    def add(self, new: list[Vertex]) -> Tensor:
        """Solve at these vertices, hand the solutions to the checker, and return the margins."""
        anchor, places = self.anchor, _places(new)
        weights = self.vertices.weights(anchor.rows.new_tensor(new))
        signs = torch.ones_like(anchor.dual)
        problems = Problems.untilted(anchor.rows, signs, weights, anchor.lam, anchor.loss)
        found = solve(problems, self._start(places), tol=self.tol)
        self.vertices.add(new, found.beta, found.dual)
        shortfall = 1 - found.margins
        leeway = anchor.loss.leeway(shortfall).div_(anchor.norms)
        samples = leeway.topk(self.near_count, dim=1, largest=False, sorted=False).indices
        kept = (values.gather(1, samples) for values in (shortfall, found.dual, weights))
        self._places = np.concatenate([self._places, places]) if self._parts else places
        self._parts.append(Near(samples, *kept))
        return found.margins

    def _start(self, places: np.ndarray) -> Point:
        """Between the two solved vertices that are nearest."""
        anchor = self.anchor
        if not self._parts:
            return Point(anchor.beta[None], anchor.dual[None])
        numbers = KDTree(self._places).query(places, [1, min(2, len(self._places))])[1]
        nearest = torch.as_tensor(numbers, device=anchor.beta.device)
        beta = self.vertices.solved.beta[nearest].mean(1)
        if self.near_count < len(anchor.rows):
            return Point(beta, anchor.loss.best_dual(1 - beta @ anchor.rows.T))
        near = self.near(nearest)  # every dual variable is known
        return Point(beta, torch.zeros_like(near.dual).scatter_(2, near.samples, near.dual).mean(1))


def _places(vertices: list[Vertex]) -> np.ndarray:
    """Coordinates in which near vertices have like solutions."""
    logs = np.log(np.array(vertices) + 1e-9)
    places: np.ndarray = logs - (1 - SCALE_WEIGHT) * logs.mean(1, keepdims=True)
    return places
