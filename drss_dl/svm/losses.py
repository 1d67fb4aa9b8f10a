"""The losses, as functions of the shortfall s = 1 − margin.

Each is ℓ(s) = max of α·s − κα²/2 over the dual variable α, which runs from 0 to 1 or to infinity.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import unknown_name
from drss_dl._support.targets import TUBE

MAX_GAIN = 8  # a steeper kink gains next to nothing, and slows the solver


class Minorant(NamedTuple):
    """For each sample: constant + linear·z + quadratic·z² + kink·ℓ(t − z), with kink ≥ 0."""

    constant: Tensor
    linear: Tensor
    quadratic: Tensor
    kink: Tensor


class Parabola(NamedTuple):
    """For each sample: constant + linear·z + quadratic·z², with quadratic ≥ 0."""

    constant: Tensor
    linear: Tensor
    quadratic: Tensor


class Loss(ABC):
    name: str
    dual_curvature: float  # κ
    dual_is_capped: bool  # whether α ≤ 1
    power: float | None = None  # p, if ℓ(s) = max(0, s)^p

    def feasible(self, dual: Tensor) -> Tensor:
        """The nearest α that is allowed."""
        return dual.clamp(0, 1 if self.dual_is_capped else None)

    @abstractmethod
    def parabola(self, t: Tensor, low: Tensor, high: Tensor) -> Parabola:
        """A parabola under ℓ(t − z), for low ≤ z ≤ high, where low < 0 < high."""

    @abstractmethod
    def value(self, shortfall: Tensor) -> Tensor:
        """ℓ(s)."""

    @abstractmethod
    def best_dual(self, shortfall: Tensor) -> Tensor:
        """An α that attains ℓ(s)."""

    @abstractmethod
    def gap(self, shortfall: Tensor, dual: Tensor) -> Tensor:
        """ℓ(s) − αs + κα²/2, as a sum of non-negative terms, so that nothing cancels."""

    @abstractmethod
    def leeway(self, shortfall: Tensor) -> Tensor:
        """How far s can move before its best α changes."""

    @abstractmethod
    def smoothed(self, shortfall: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        """The slope, and the curvature times `width`, of ℓ with its kink rounded over `width`."""

    @abstractmethod
    def least_work(self, t: Tensor, high: Tensor) -> Tensor:
        """The least work −αz for 0 ≤ z ≤ high, where α is best at the shortfall t − z."""

    @abstractmethod
    def work_minorant(self, t: Tensor, low: Tensor, high: Tensor, curved: Tensor) -> Minorant:
        """A convex function under the work −αz, for low ≤ z ≤ high, where low < 0 < high."""


class Hinge(Loss):
    name = "hinge"
    dual_curvature = 0.0
    dual_is_capped = True
    power = 1

    def parabola(self, t: Tensor, low: Tensor, high: Tensor) -> Parabola:
        # (t − z)(high − z)/(high − low) meets the loss at its kink and at both ends.
        low, high = low.minimum(t), high.maximum(t)
        quadratic = 1 / (high - low)
        return Parabola(t * high * quadratic, -(t + high) * quadratic, quadratic)

    def value(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu()

    def best_dual(self, shortfall: Tensor) -> Tensor:
        return (shortfall > 0).to(shortfall.dtype)

    def gap(self, shortfall: Tensor, dual: Tensor) -> Tensor:
        return (self.best_dual(shortfall) - dual) * shortfall

    def leeway(self, shortfall: Tensor) -> Tensor:
        return shortfall.abs()

    def smoothed(self, shortfall: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        slope = (shortfall / width).sigmoid_()
        return slope, torch.addcmul(slope, slope, slope, value=-1)

    def least_work(self, t: Tensor, high: Tensor) -> Tensor:
        return -t.relu().minimum(high)

    def work_minorant(self, t: Tensor, low: Tensor, high: Tensor, curved: Tensor) -> Minorant:
        # The work is −z up to t, then 0. Its hull bridges that jump from the end of the range.
        inside, zero = t > 0, torch.zeros_like(t)
        end = high.where(inside, low)
        gain = (end / (end - t)).clamp(1, MAX_GAIN).where(t.abs() < end.abs(), 0)
        return Minorant(-gain * t.relu(), (gain - 1).where(inside, 0), zero, gain)


class EpsilonInsensitive(Hinge):
    """Two hinges for each sample, on the rows that `ClassLayout` gives it."""

    name = TUBE


class SquaredHinge(Loss):
    name = "squared_hinge"
    dual_curvature = 0.5
    dual_is_capped = False
    power = 2

    def parabola(self, t: Tensor, low: Tensor, high: Tensor) -> Parabola:
        # The tangent at z = 0, bent as far as keeps it from rising above zero by z = high.
        t = t.relu()
        reached = (t / high).clamp(max=1)
        return Parabola(t.square(), -2 * t, reached * (2 - reached))

    def value(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu().square()

    def best_dual(self, shortfall: Tensor) -> Tensor:
        return 2 * shortfall.relu()

    def gap(self, shortfall: Tensor, dual: Tensor) -> Tensor:
        return torch.addcmul((shortfall.relu() - dual / 2).square(), dual, self.leeway(shortfall))

    def leeway(self, shortfall: Tensor) -> Tensor:
        return (-shortfall).relu()

    def smoothed(self, shortfall: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        return self.best_dual(shortfall), (shortfall > 0) * (2 * width)

    def least_work(self, t: Tensor, high: Tensor) -> Tensor:
        move = (t.relu() / 2).minimum(high)
        return -2 * (t.relu() - move) * move

    def work_minorant(self, t: Tensor, low: Tensor, high: Tensor, curved: Tensor) -> Minorant:
        # With s = max(0, t − z), the work is 2s² − 2ts.
        inside = t > 0
        outside_gain = (2 * low / (low - t)).clamp(2, MAX_GAIN).where(t > low, 0)
        smooth = inside & curved
        return Minorant(
            constant=-t.square().where(inside & ~smooth, 0),
            linear=(-2 * t).where(smooth, 0),
            quadratic=(2 * t / high).clamp(max=2).where(smooth, 0),
            kink=outside_gain.where(~inside, 1).where(~smooth, 0),
        )


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Hinge(), SquaredHinge())}


def get_loss(name: str) -> Loss:
    known = LOSSES | {TUBE: EpsilonInsensitive()}
    if name not in known:
        raise unknown_name("loss", name, known)
    return known[name]
