"""Sets that limit the total change of the weights, but not where it falls."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drss_dl.inputs import check_number
from drss_dl.limits import rounding
from drss_dl.shifts.base import Image, Shift, ellipsoid_image


@dataclass(frozen=True)
class Ball(Shift):
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", check_number(self.radius, "The radius S"))

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        return (nominal - self.radius).relu(), nominal + self.radius

    def image(self, nominal: Tensor, rows: Tensor) -> Image:
        return ellipsoid_image(self.radius * rows)

    def state(self) -> dict[str, Any]:
        return {"radius": self.radius}


class L2Ball(Ball):
    """All weights w ≥ 0 with ‖w − nominal‖₂ ≤ radius: the paper's set."""

    name = "l2_ball"

    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self.radius * scores.norm(dim=-1)

    def max_quadratic(self, nominal: Tensor, slope: Tensor, rows: Tensor, offset: Tensor) -> Tensor:
        """The exact maximum over the ball, through its one-dimensional dual.

        With H = rows rowsᵀ and b the gradient at δ = 0, every ν above H's top eigenvalue gives
        the bound νS²/2 + bᵀ(ν − H)⁻¹b/2, and the least of these is the maximum. In the
        degenerate case that is the limit at the top eigenvalue, which the search approaches too.
        """
        at_center = offset.square().sum() / 2
        if self.radius == 0:
            return at_center
        gradient = slope + rows @ offset
        eigenvalues, along = _spectrum(rows, gradient)
        eigenvalues = eigenvalues.relu() + rounding(sum(rows.shape)) * eigenvalues.sum()
        top, squared_norm = eigenvalues[-1], gradient.square().sum()

        def bound(log_excess: Tensor) -> Tensor:
            excess = log_excess.exp()
            resolvent = (along / (top - eigenvalues + excess[:, None])).sum(1)
            multiplier = top + excess
            return (multiplier * self.radius**2 + (squared_norm + resolvent) / multiplier) / 2

        # The bound is convex in ν, and its minimiser is at most ‖b‖/S above the top eigenvalue.
        high = (squared_norm.sqrt() / self.radius + 1e-16 * top + 1e-200).log()
        grid = torch.linspace(-1, 1, 65, dtype=rows.dtype, device=rows.device)
        best, width = high - 32, 32.0
        for _ in range(6):
            candidates = best + width * grid
            values = bound(candidates)
            best, width = candidates[values.argmin()], width / 32
        return at_center + values.min()

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        # The answer is max(−nominal, step·scores). Clipping frees some radius, so the step grows.
        scores = scores / (scores.abs().amax(1, keepdim=True) + 1e-300)
        clipped = torch.zeros_like(scores, dtype=torch.bool)
        step = scores.new_zeros(len(scores), 1)
        for _ in range(8):
            left = self.radius**2 - (clipped * nominal.square()).sum(1, keepdim=True)
            free = scores.masked_fill(clipped, 0).square().sum(1, keepdim=True)
            step = torch.maximum(step, (left.relu() / (free + 1e-300)).sqrt())
            clipped = step * scores < -nominal
        change = torch.maximum(step * scores, -nominal)
        overshoot = change.norm(dim=1, keepdim=True) / (self.radius + 1e-300)
        return nominal + change / overshoot.clamp(min=1)

    def describe(self) -> str:
        return f"the weights move by at most {self.radius:g} in Euclidean norm"


def _spectrum(rows: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues h of rows rowsᵀ that may be non-zero, and h·(eigenvector·vector)²."""
    if len(rows) > rows.shape[1]:
        eigenvalues, vectors = torch.linalg.eigh(rows.T @ rows)
        return eigenvalues, (vector @ rows @ vectors).square()
    eigenvalues, vectors = torch.linalg.eigh(rows @ rows.T)
    return eigenvalues, eigenvalues.relu() * (vector @ vectors).square()
