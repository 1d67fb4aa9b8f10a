"""The plain shape that every region has around it: docs/proofs/optima.md."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding

BATCH_BYTES = 2**21
SKETCH_RANK = 24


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

    def least(self, rows: Tensor, enough: Tensor | float = torch.inf) -> Tensor:
        """A lower bound on each row's product with its points. Only a sketch uses `enough`."""
        each = len(self.centers) + len(self.factor) + len(self.edges)
        parts = batch_slices(len(rows), each, BATCH_BYTES) or [slice(0)]
        least = torch.cat([self._least(rows[part]) for part in parts])
        return least.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def _least(self, rows: Tensor) -> Tensor:
        balls = torch.addr(rows @ self.centers.T, rows.norm(dim=1), self.radii, alpha=-1)
        widening = (rows @ self.factor.T).norm(dim=1) + (rows @ self.edges.T).abs().sum(1)
        return balls.amin(1) - widening


class Sketched(NamedTuple):
    """Many balls in many columns, with a far cheaper bound for the rows that are well clear."""

    body: Body
    basis: Tensor  # (k, d)
    places: Tensor  # (V, k): each centre is near places·basis
    radii: Tensor  # (V,) of balls around those points, which hold the body's

    @classmethod
    def of(cls, body: "Body | Sketched") -> "Body | Sketched":
        """The body itself, where a sketch would not pay."""
        if isinstance(body, Sketched):
            return body
        centers, small = body.centers, min(body.centers.shape) < 4 * SKETCH_RANK
        if small or len(body.factor) + len(body.edges) or not centers.isfinite().all():
            return body
        # Any basis would be valid, since what it misses is measured.
        basis = torch.linalg.eigh(centers.T @ centers).eigenvectors.T[-SKETCH_RANK:].contiguous()
        places = centers @ basis.T
        radii = body.radii + (centers - places @ basis).norm(dim=1)
        size = radii + centers.norm(dim=1) + places.norm(dim=1) * basis.norm()
        return cls(body, basis, places, radii + 2 * rounding(sum(basis.shape)) * size)

    def least(self, rows: Tensor, enough: Tensor | float = torch.inf) -> Tensor:
        """As its body's, but it may be lower where it exceeds `enough`."""
        least, norms, narrow = rows.new_empty(len(rows)), rows.norm(dim=1), rows @ self.basis.T
        for part in batch_slices(len(rows), len(self.places), BATCH_BYTES):
            balls = (narrow[part] @ self.places.T).addr_(norms[part], self.radii, alpha=-1)
            least[part] = balls.amin(1)
        close = (~(least.isfinite() & (least > enough))).nonzero()[:, 0]
        return least.index_copy_(0, close, self.body.least(rows[close]))
