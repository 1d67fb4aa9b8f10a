"""Sets in which each weight is its nominal value times a bounded factor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_number
from drss_dl.arithmetic.rounding import TINY, WEIGHT_SLACK, rounding
from drss_dl.shifts.base import (
    Ellipsoid,
    Relaxation,
    Shift,
    Terms,
    chord,
    ellipsoid_image,
)


class FactorShift(Shift):
    """What follows from each weight's own bounds."""

    def center(self, nominal: Tensor) -> Tensor:
        low, high = self.bounds(nominal)
        return (low + high) / 2

    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self._swings(nominal, scores).abs().sum(-1)

    def image(self, nominal: Tensor, rows: Tensor) -> Ellipsoid:
        # A sum of segments ±g lies in the ellipsoid Σ g gᵀ/p, for any shares p that add up to 1.
        segments = self._swings(nominal, rows.T).T
        lengths = segments.norm(dim=1, keepdim=True) + TINY
        total = lengths.sum() * (1 + rounding(sum(rows.shape)))
        return ellipsoid_image(segments / lengths.sqrt() * total.sqrt())

    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        low, high = self.bounds(nominal)
        slope, cost = chord(lambda term: torch.minimum(low * term, high * term), terms)
        # Where a square is allowed, |d| ≤ d²/(2s) + s/2 for any s > 0.
        half_width, typical = (high - low) / 2, terms.typical + 1e-12
        return Relaxation(
            slope=self.center(nominal).where(terms.curved, slope),
            bend=(half_width / (2 * typical)).where(terms.curved, 0),
            cost=(half_width * typical / 2).where(terms.curved, cost).sum(),
        )

    def why_outside(self, nominal: Tensor, weights: Tensor) -> str | None:
        low, high = self.bounds(nominal)
        beyond = torch.maximum(low - weights, weights - high)
        outside = (weights < low * (1 - WEIGHT_SLACK)) | (weights > high * (1 + WEIGHT_SLACK))
        if not outside.any():
            return None
        worst = beyond.where(outside, -1).argmax()
        return (
            f"{int(outside.sum()):,} of them leave their range. The furthest is "
            f"{weights[worst]:.6g}, which is {beyond[worst]:.3g} outside "
            f"{low[worst]:g} to {high[worst]:g}"
        )

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        return weights.clamp(*self.bounds(nominal))

    @abstractmethod
    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """δ·scores when one free factor is at its top, for each of them: (..., n) to (..., G)."""


@dataclass(frozen=True)
class Box(FactorShift):
    """Each sample's weight may be multiplied by a factor of its own.

    Args:
        low: the least factor.
        high: the greatest factor.

    Raises:
        InputError: unless 0 ≤ low ≤ high.
    """

    low: float
    high: float
    name = "box"
    solid = True

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            object.__setattr__(self, end, check_number(getattr(self, end), f"The box's {end}"))
        if self.low > self.high:
            raise InputError(f"The box's low, {self.low:g}, is above its high, {self.high:g}.")
        object.__setattr__(self, "radius", (self.high - self.low) / 2)

    def restricted(self, keep: Tensor) -> Self:
        return self

    def scaled(self, scale: float) -> Self:
        return type(self)(*(max(0, 1 + scale * (end - 1)) for end in (self.low, self.high)))

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        return self.low * nominal, self.high * nominal

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        low, high = self.bounds(nominal)
        return high.where(scores > 0, low)

    def describe(self) -> str:
        return f"each sample counts {self.low:g} to {self.high:g} times as much"

    def state(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return scores * (self.radius * nominal)
