"""Cells that cover the groups' factors, with the SVM solved at their vertices."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.limits import batch_slices
from drss_dl.screening.anchor import Anchor
from drss_dl.shifts.base import Factors
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems

Vertex = tuple[float, ...]  # one factor a group


class Cell(NamedTuple):
    low: Vertex
    high: Vertex

    @property
    def vertices(self) -> list[Vertex]:
        return list(product(*(sorted({a, b}) for a, b in zip(self.low, self.high, strict=True))))

    def halves(self, group: int) -> tuple["Cell", "Cell"]:
        low, high = self.low[group], self.high[group]
        cut = (min(high, max(low, (low * high) ** 0.5 if low else high / 4)),)
        return (
            Cell(self.low, self.high[:group] + cut + self.high[group + 1 :]),
            Cell(self.low[:group] + cut + self.low[group + 1 :], self.high),
        )


class Solved(NamedTuple):
    """What is kept of the solution at each vertex: nothing that grows with n."""

    factors: Tensor  # (V, G)
    beta: Tensor  # (V, d)
    losses: Tensor  # (V, G) at least each group's loss at β, under the nominal weights
    dual_value: Tensor  # (V,) at most the dual objective
    dual_beta: Tensor  # (V, d) Aᵀ(wα)/λ ...
    dual_beta_error: Tensor  # (V,) ... up to this distance


class Grid:
    def __init__(self, anchor: Anchor, factors: Factors) -> None:
        self.anchor, self.group = anchor, factors.group
        self.cells = [Cell(tuple(factors.low.tolist()), tuple(factors.high.tolist()))]
        self.numbers: dict[Vertex, int] = {}
        self.least_spare = anchor.spare
        self._parts: list[Solved] = []
        self._solve_new_vertices()

    def corners(self) -> Tensor:
        """(cells, K): the numbers of each cell's vertices."""
        numbers = [[self.numbers[vertex] for vertex in cell.vertices] for cell in self.cells]
        size = max(map(len, numbers))  # a cell that rounding has flattened repeats its vertices
        return self.group.new_tensor([row * (size // len(row)) for row in numbers])

    def pair_gaps(self, corners: Tensor) -> Tensor:
        """(cells, K, K): at least (E_kl + E_lk)/2, where E_kl = P_k(β_l) − D_k."""
        anchor, solved = self.anchor, self.solved
        primal = solved.factors[corners] @ solved.losses[corners].mT
        primal += anchor.lam / 2 * solved.beta.square().sum(1)[corners][:, None]
        gaps = (primal * (1 + anchor.rounding) - solved.dual_value[corners][..., None]).relu()
        return (gaps + gaps.mT) / 2

    def cell_gaps(self, corners: Tensor) -> Tensor:
        """A bound on Σ θ_k θ_l E_kl in each cell, for any mixture θ of its vertices."""
        gaps = self.pair_gaps(corners)
        own = gaps.diagonal(dim1=1, dim2=2).amax(1)
        return own + (1 - 1 / corners.shape[1]) * gaps.amax((1, 2))

    def split(self, chosen: list[int]) -> None:
        """Halve these cells, each across the factor that adds most to its gap."""
        corners = self.corners()[chosen]
        factors = self.solved.factors[corners]
        differs = factors[:, :, None] != factors[:, None]
        along_edge = differs & (differs.sum(-1, keepdim=True) == 1)
        blame = ((self.pair_gaps(corners)[..., None] + 1e-300) * along_edge).amax((1, 2))
        for number, group in zip(chosen, blame.argmax(1).tolist(), strict=True):
            self.cells[number], other = self.cells[number].halves(group)
            self.cells.append(other)
        self._solve_new_vertices()

    def weights(self, factors: Tensor) -> Tensor:
        return factors[..., self.group] * self.anchor.nominal

    def _solve_new_vertices(self) -> None:
        every = dict.fromkeys(vertex for cell in self.cells for vertex in cell.vertices)
        new = [vertex for vertex in every if vertex not in self.numbers]
        self.numbers |= {vertex: len(self.numbers) + i for i, vertex in enumerate(new)}
        for part in batch_slices(len(new), 12 * len(self.group)):
            self._parts.append(self._solve(self.anchor.rows.new_tensor(new[part])))
        self.solved = Solved(*map(torch.cat, zip(*self._parts, strict=True)))

    def _solve(self, factors: Tensor) -> Solved:
        anchor, weights = self.anchor, self.weights(factors)
        lam, loss, allowance = anchor.lam, anchor.loss, anchor.rounding
        problems = Problems.untilted(anchor.rows, torch.ones_like(anchor.dual), weights, lam, loss)
        found = solve(problems, Point(anchor.beta[None], anchor.dual[None]), tol=1e-7)
        spare = anchor.spare + (found.margins.amin(0) - anchor.margins)
        self.least_spare = self.least_spare.minimum(spare)
        most_shortfall = 1 - found.margins + anchor.margin_errors(found.beta)
        losses = loss.value(most_shortfall) * anchor.nominal
        mass = weights * found.dual
        dual_beta, error = mass @ anchor.rows / lam, allowance * (mass @ anchor.norms) / lam
        lost = loss.dual_curvature / 2 * (mass * found.dual).sum(1)
        lost += lam / 2 * (dual_beta.norm(dim=1) + error).square()
        return Solved(
            factors,
            found.beta,
            torch.zeros_like(factors).index_add_(1, self.group, losses),
            mass.sum(1) * (1 - allowance) - lost * (1 + allowance),
            dual_beta,
            error,
        )
