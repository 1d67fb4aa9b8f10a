"""The losses, as functions of the shortfall s = 1 − margin.

Each is ℓ(s) = max of α·s − κα²/2 over the dual variable α, which runs from 0 to 1 or to infinity.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from drss_dl.errors import unknown_name


class Loss(ABC):
    name: str
    dual_curvature: float  # κ
    dual_is_capped: bool  # whether α ≤ 1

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


class Hinge(Loss):
    name = "hinge"
    dual_curvature = 0.0
    dual_is_capped = True

    def value(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu()

    def best_dual(self, shortfall: Tensor) -> Tensor:
        return (shortfall > 0).to(shortfall.dtype)

    def gap(self, shortfall: Tensor, dual: Tensor) -> Tensor:
        return (self.best_dual(shortfall) - dual) * shortfall

    def leeway(self, shortfall: Tensor) -> Tensor:
        return shortfall.abs()


class SquaredHinge(Loss):
    name = "squared_hinge"
    dual_curvature = 0.5
    dual_is_capped = False

    def value(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu().square()

    def best_dual(self, shortfall: Tensor) -> Tensor:
        return 2 * shortfall.relu()

    def gap(self, shortfall: Tensor, dual: Tensor) -> Tensor:
        return torch.addcmul((shortfall.relu() - dual / 2).square(), dual, self.leeway(shortfall))

    def leeway(self, shortfall: Tensor) -> Tensor:
        return (-shortfall).relu()


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Hinge(), SquaredHinge())}


def get_loss(name: str) -> Loss:
    if name not in LOSSES:
        raise unknown_name("loss", name, LOSSES)
    return LOSSES[name]
