"""Sets that limit the total change of the weights, but not where it falls."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from drss_dl._support.inputs import check_number
from drss_dl.arithmetic.rounding import TINY, WEIGHT_SLACK, rounding
from drss_dl.arithmetic.spectrum import eigh
from drss_dl.shifts.base import Ellipsoid, Relaxation, Shift, Terms, chord, ellipsoid_image


@dataclass(frozen=True)
class Ball(Shift):
    radius: float
    order: ClassVar[int]  # of the norm
    solid = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", check_number(self.radius, "The radius S"))

    def with_radius(self) -> Self:
        return self if self.radius else replace(self, radius=1)

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        distance = (weights - nominal).norm(p=self.order).item()
        if distance <= self.radius:
            return weights
        return nominal + (weights - nominal) * (self.radius / distance)

    def scaled(self, scale: float) -> Self:
        return replace(self, radius=scale * self.radius)

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        return (nominal - self.radius).relu(), nominal + self.radius

    def image(self, nominal: Tensor, rows: Tensor) -> Ellipsoid:
        return ellipsoid_image(self.radius * rows)

    def max_norm(self, nominal: Tensor, scales: Tensor) -> Tensor:
        return self.radius * scales.abs().amax(dim=-1)

    def why_outside(self, nominal: Tensor, weights: Tensor) -> str | None:
        distance = (weights - nominal).norm(p=self.order).item()
        if distance <= self.radius * (1 + WEIGHT_SLACK):
            return None
        return (
            f"their L{self.order} distance from the nominal weights is {distance:.6g}, "
            f"which is {distance - self.radius:.3g} beyond the radius {self.radius:g}"
        )

    def state(self) -> dict[str, Any]:
        return {"radius": self.radius}


class L2Ball(Ball):
    """The weights may change by so much in Euclidean norm, and none goes below zero.

    This is the paper's shift.

    Args:
        radius: the bound on ‖w − nominal‖₂.

    Raises:
        InputError: if the radius is negative or not finite.
    """

    name = "l2_ball"
    order = 2

    def restricted(self, keep: Tensor) -> Self:
        return self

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
        moving = rows.any(dim=1)
        moving[0] = True  # so that there is a spectrum
        eigenvalues, along = _spectrum(rows[moving], gradient[moving])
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

    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        # Pay γ(‖δ‖² − S²)/2 ≤ 0, and let each weight do its worst alone.
        if self.radius == 0:
            return Relaxation(nominal, torch.zeros_like(nominal), nominal.new_zeros(()))
        price = terms.typical.norm() / self.radius + 1e-12

        def least_value(term: Tensor) -> Tensor:
            change = torch.maximum(-term / price, -nominal)
            return (nominal + change) * term + price / 2 * change.square()

        slope, cost = chord(least_value, terms)
        return Relaxation(
            slope=nominal.where(terms.curved, slope),
            bend=(0.5 / price).where(terms.curved, 0),
            cost=cost.masked_fill(terms.curved, 0).sum() + price * self.radius**2 / 2,
        )

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        # The answer is max(−nominal, step·scores). Clipping frees some radius, so the step grows.
        scores = scores / (scores.abs().amax(1, keepdim=True) + TINY)
        clipped = torch.zeros_like(scores, dtype=torch.bool)
        step = scores.new_zeros(len(scores), 1)
        for _ in range(8):
            left = self.radius**2 - (clipped * nominal.square()).sum(1, keepdim=True)
            free = scores.masked_fill(clipped, 0).square().sum(1, keepdim=True)
            step = torch.maximum(step, (left.relu() / (free + TINY)).sqrt())
            clipped = step * scores < -nominal
        change = torch.maximum(step * scores, -nominal)
        overshoot = change.norm(dim=1, keepdim=True) / (self.radius + TINY)
        return nominal + change / overshoot.clamp(min=1)

    def describe(self) -> str:
        return f"the sample weights move by at most {self.radius:g} in Euclidean norm"


class L1Ball(Ball):
    """The changes of the weights may add up to so much, and no weight goes below zero.

    With unit weights, `L1Ball(k)` covers dropping or repeating any k of the samples.

    Args:
        radius: the bound on Σ|w − nominal|.

    Raises:
        InputError: if the radius is negative or not finite.
    """

    name = "l1_ball"
    order = 1

    def restricted(self, keep: Tensor) -> Self:
        return self

    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self.radius * scores.abs().amax(dim=-1)

    def image(self, nominal: Tensor, rows: Tensor) -> Ellipsoid:
        longest = self.radius * rows.norm(dim=1).max() * (1 + rounding(rows.shape[1]))
        return super().image(nominal, rows)._replace(radius=longest)

    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        # At a price γ for each unit of change, no weight gains by growing once γ ≥ −d.
        price = torch.maximum(-terms.least.min(), terms.typical.max())
        slope, cost = chord(lambda term: nominal * term.minimum(price), terms)
        return Relaxation(slope, torch.zeros_like(slope), cost.sum() + price * self.radius)

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        # Empty the lowest scores while that gains more than adding to the highest one does.
        ordered, order = scores.sort(dim=1)
        best = ordered[:, -1:].relu()
        available = nominal[order] * (-ordered > best)
        taken = (self.radius - (available.cumsum(1) - available)).relu().minimum(available)
        added = (self.radius - taken.sum(1, keepdim=True)).relu() * (best > 0)
        weights = nominal.expand_as(scores).scatter_add(1, order, -taken)
        return weights.scatter_add(1, order[:, -1:], added)

    def describe(self) -> str:
        return f"the sample weights' changes add up to at most {self.radius:g}"


def _spectrum(rows: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues h of rows rowsᵀ that may be non-zero, and h·(eigenvector·vector)²."""
    if len(rows) > rows.shape[1]:
        eigenvalues, vectors = eigh(rows.T @ rows)
        return eigenvalues, (vector @ rows @ vectors).square()
    eigenvalues, vectors = eigh(rows @ rows.T)
    return eigenvalues, eigenvalues.relu() * (vector @ vectors).square()
