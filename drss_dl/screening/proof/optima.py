"""Regions that hold every covered optimum, and bound any score: docs/proofs/optima.md."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl._support.rounding import rounding

BATCH_BYTES = 2**21


class Bound(Protocol):
    def least(self, rows: Tensor) -> Tensor:
        """A lower bound on each row's product with the points of the region."""


class Body(NamedTuple):
    """The convex hull of some balls, widened by an ellipsoid and a box around zero."""

    centers: Tensor  # (V, d)
    radii: Tensor  # (V,)
    factor: Tensor  # (r, d): the ellipsoid is factorᵀξ for ‖ξ‖ ≤ 1
    edges: Tensor  # (e, d): the box is edgesᵀξ for |ξ_j| ≤ 1

    @classmethod
    def around(
        cls,
        centers: Tensor,
        radii: Tensor | float = 0.0,
        factor: Tensor | None = None,
        edges: Tensor | None = None,
        allowance: float = 0.0,
    ) -> "Body":
        """`allowance` is the relative error of the terms given. Ours is added to it."""
        centers = torch.atleast_2d(centers).clone()
        factor, edges = (centers[:0] if part is None else part for part in (factor, edges))
        size = centers.norm(dim=1) + radii + factor.norm() + edges.norm(dim=1).sum()
        allowance += rounding(centers.shape[1] + len(factor) + len(edges))
        return cls(centers, radii + allowance * size, factor, edges)

    def least(self, rows: Tensor) -> Tensor:
        each = len(self.centers) + len(self.factor) + len(self.edges)
        parts = batch_slices(len(rows), each, BATCH_BYTES) or [slice(0)]
        least = torch.cat([self._least(rows[part]) for part in parts])
        return least.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _least(self, rows: Tensor) -> Tensor:
        balls = torch.addr(rows @ self.centers.T, rows.norm(dim=1), self.radii, alpha=-1)
        widening = (rows @ self.factor.T).norm(dim=1) + (rows @ self.edges.T).abs().sum(1)
        return balls.amin(1) - widening


class Optima(NamedTuple):
    """One two-class problem's optima. They lie in each of `bounds`, and in one of any `halves`.

    It also holds with further samples, if their margins are above 1 throughout `premises`.
    """

    bounds: Sequence[Bound]
    premises: Sequence[Body]
    halves: Sequence["Optima"] = ()

    def least(self, rows: Tensor) -> Tensor:
        found = [bound.least(rows) for bound in self.bounds]
        if self.halves:
            found.append(torch.stack([half.least(rows) for half in self.halves]).amin(0))
        return torch.stack(found).amax(0)

    def least_in_premises(self, rows: Tensor) -> Tensor:
        found = [body.least(rows) for body in self.premises]
        return torch.stack(found + [half.least_in_premises(rows) for half in self.halves]).amin(0)

    def within(self, bound: Bound, *premises: Body) -> "Optima":
        return Optima([*self.bounds, bound], [*self.premises, *premises], self.halves)
