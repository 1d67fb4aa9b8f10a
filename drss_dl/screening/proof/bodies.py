"""The plain shape that every region has around it: docs/proofs/optima.md."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding

BATCH_BYTES = 2**21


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

    @staticmethod
    def joined(bodies: Sequence["Body"]) -> list["Body"]:
        """Bodies with the same convex hull as these, in which all plain balls are one body."""
        plain = [body for body in bodies if not len(body.factor) + len(body.edges)]
        others = [body for body in bodies if len(body.factor) + len(body.edges)]
        return [Body(*map(torch.cat, zip(*plain, strict=True))), *others] if plain else others

    def least(self, rows: Tensor) -> Tensor:
        """A lower bound on each row's product with its points."""
        each = len(self.centers) + len(self.factor) + len(self.edges)
        parts = batch_slices(len(rows), each, BATCH_BYTES) or [slice(0)]
        least = torch.cat([self._least(rows[part]) for part in parts])
        return least.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _least(self, rows: Tensor) -> Tensor:
        balls = torch.addr(rows @ self.centers.T, rows.norm(dim=1), self.radii, alpha=-1)
        widening = (rows @ self.factor.T).norm(dim=1) + (rows @ self.edges.T).abs().sum(1)
        return balls.amin(1) - widening
