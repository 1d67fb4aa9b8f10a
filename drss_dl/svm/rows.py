"""The rows of a batch of problems, and the Newton systems built from them."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from drss_dl._support.memory import BATCH_BYTES

NewtonSolve = Callable[[Tensor], tuple[Tensor, Tensor]]
JITTER = 1 + 1e-14  # on the diagonal: keeps a nearly singular matrix positive definite


class Rows:
    """A matrix A of shape (k, d) that a batch shares, or (B, k, d) with one for each problem."""

    def __init__(self, matrix: Tensor) -> None:
        self._transposed = matrix.mT.contiguous()
        self.matrix = self._transposed.mT
        self.count, self.width = matrix.shape[-2:]
        self._shared = matrix.ndim == 2

    def times(self, vectors: Tensor) -> Tensor:
        """Aβ, from (B, d) to (B, k)."""
        if self._shared:
            return vectors @ self._transposed
        return (vectors[:, None] @ self._transposed)[:, 0]

    def combine(self, coefficients: Tensor) -> Tensor:
        """Aᵀu, from (B, k) to (B, d)."""
        if self._shared:
            return coefficients @ self.matrix
        return (coefficients[:, None] @ self.matrix)[:, 0]

    def ridge_solve(self, curvature: Tensor, lam: Tensor, right_side: Tensor) -> Tensor:
        """(Aᵀ diag(curvature) A + λI)⁻¹ right_side."""
        factor = _cholesky(self._second_moment(curvature), lam)
        return torch.cholesky_solve(right_side[..., None], factor)[..., 0]

    def newton(
        self, weights: Tensor, stiffness: Tensor, lam: Tensor, residual: Tensor
    ) -> NewtonSolve:
        """Factorise, in the smaller of d × d and k × k, the system for (Δβ, Δα):

        λΔβ − Aᵀ(weights·Δα) = residual,    AΔβ + stiffness·Δα = the right side given later.
        """
        if self.count > self.width:
            return self._newton_by_columns(weights, stiffness, lam, residual)
        return self._newton_by_rows(weights, stiffness, lam, residual)

    def _newton_by_columns(
        self, weights: Tensor, stiffness: Tensor, lam: Tensor, residual: Tensor
    ) -> NewtonSolve:
        curvature = weights / stiffness
        factor = _cholesky(self._second_moment(curvature), lam)

        def solve(right_side: Tensor) -> tuple[Tensor, Tensor]:
            pull = residual + self.combine(curvature * right_side)
            beta_step = torch.cholesky_solve(pull[..., None], factor)[..., 0]
            return beta_step, (right_side - self.times(beta_step)).div_(stiffness)

        return solve

    def _newton_by_rows(
        self, weights: Tensor, stiffness: Tensor, lam: Tensor, residual: Tensor
    ) -> NewtonSolve:
        root = (weights / stiffness).sqrt()
        factor = _cholesky((self._gram * root[:, :, None]).mul_(root[:, None]), lam)
        offset = self.times(residual)

        def solve(right_side: Tensor) -> tuple[Tensor, Tensor]:
            pull = (root * (lam * right_side - offset))[..., None]
            half = torch.linalg.solve_triangular(factor, pull, upper=False)
            mass_step = root * torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
            beta_step = (residual + self.combine(mass_step)) / lam
            weightless_step = (right_side - self.times(beta_step)) / stiffness
            return beta_step, torch.where(weights > 0, mass_step / weights, weightless_step)

        return solve

    def _second_moment(self, curvature: Tensor) -> Tensor:
        """Aᵀ diag(curvature) A for each problem."""
        products_fit = 8 * self.count * self.width**2 <= BATCH_BYTES
        if self._shared and len(curvature) == 1:
            return ((self._transposed * curvature) @ self.matrix)[None]
        if self._shared and len(curvature) > 2 and products_fit:
            return (curvature @ self._outer_products).view(-1, self.width, self.width)
        return (self._transposed * curvature[:, None]) @ self.matrix

    @cached_property
    def _outer_products(self) -> Tensor:
        return (self.matrix[:, :, None] * self.matrix[:, None]).flatten(1)

    @cached_property
    def _gram(self) -> Tensor:
        return self.matrix @ self._transposed


def _cholesky(matrices: Tensor, lam: Tensor) -> Tensor:
    """Factorise matrices + λI. A failure gives a useless step, which the caller discards."""
    matrices.diagonal(dim1=1, dim2=2).add_(lam).mul_(JITTER)
    return torch.linalg.cholesky_ex(matrices).L
