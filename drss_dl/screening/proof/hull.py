"""The group rule's balls, kept for every cell, as one region: docs/proofs/optima.md."""

from collections.abc import Iterable

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl._support.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.cells import Cell, Vertex
from drss_dl.screening.proof.optima import Body
from drss_dl.screening.proof.vertices import Vertices, greatest_mixture, present_factors
from drss_dl.shifts.base import Factors

BATCH_BYTES = 2**22


class HullProof:
    """Boxes of factors that cover the shift at every moment. Each vertex is itself covered."""

    def __init__(self, anchor: Anchor, factors: Factors) -> None:
        group, low, high = present_factors(anchor, factors)
        self.anchor, self.vertices = anchor, Vertices(anchor, group)
        self.axes = [*(a < b for a, b in zip(low, high, strict=True)), False]
        self._cells = [Cell((*low, 1.0), (*high, 1.0))]

    @property
    def cells(self) -> list[Cell]:
        return self._cells.copy()

    def split(self, cuts: dict[int, tuple[int, float]]) -> None:
        """Halve each of these cells on an axis, at a value."""
        self._cells = [
            half
            for number, cell in enumerate(self._cells)
            for half in (cell.halves(*cuts[number]) if number in cuts else [cell])
        ]

    def corners(self) -> list[list[Vertex]]:
        return [cell.corners(self.axes) for cell in self._cells]

    def numbers(self, corners: Iterable[list[Vertex]]) -> Tensor:
        known, device = self.vertices.numbers, self.anchor.beta.device
        return torch.tensor([[known[vertex] for vertex in row] for row in corners], device=device)

    def radii(self, corners: Tensor) -> Tensor:
        """For each cell, how far an optimum can be from a mixture of its vertices' midpoints."""
        parts = batch_slices(len(corners), corners.shape[1] * len(self.anchor.beta), BATCH_BYTES)
        gaps = torch.cat([greatest_mixture(self.vertices.ball_gaps(corners[p])) for p in parts])
        error = self.vertices.solved.dual_beta_error[corners].amax(1)
        return ((gaps / self.anchor.lam).sqrt() + error).nan_to_num(torch.inf, torch.inf)

    def bodies(self) -> tuple[Body, Body]:
        """The region, and the coefficients at which its gaps were measured."""
        solved, corners = self.vertices.solved, self.numbers(self.corners())
        each = self.radii(corners).repeat_interleave(corners.shape[1])
        radii = torch.zeros_like(solved.dual_value).scatter_reduce(
            0, corners.flatten(), each, "amax"
        )
        radii = radii + rounding(2) * solved.beta.norm(dim=1)
        middle = (solved.beta + solved.dual_beta) / 2
        return Body.around(middle, radii, allowance=self.anchor.rounding), Body.around(solved.beta)
