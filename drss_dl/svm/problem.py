"""A batch of weighted SVM problems on the same features, and points that solve them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.losses import Loss

ROW_MAJOR_FROM = 128  # columns
CACHE_BYTES = 2**19  # passes over so little stay in the processor's cache


class Point(NamedTuple):
    """A primal and a feasible dual point for each problem."""

    beta: Tensor  # (B, d); the intercept is last
    dual: Tensor  # (B, n)


class Solution(NamedTuple):
    beta: Tensor  # (B, d)
    dual: Tensor  # (B, n)
    margins: Tensor  # (B, n)
    objective: Tensor  # (B,) without the tilt
    gap: Tensor  # (B,) relative to the objective

    @property
    def point(self) -> Point:
        return Point(self.beta, self.dual)

    def pick(self, which: Tensor | slice) -> "Solution":
        """Some of the solutions. A single one is shared by the whole batch."""
        return self if len(self.gap) == 1 else Solution(*(values[which] for values in self))


@dataclass(frozen=True)
class Problems:
    """min over β of Σ weight_i ℓ(threshold_i − sign_i x_i·β) + λ/2 ‖β‖² − tilt·β, B times.

    A row's margin is 1 less its shortfall, which is the argument of ℓ.

    A leading axis of length 1 is shared by the whole batch.
    """

    features: Tensor  # (n, d), with the intercept's column
    signs: Tensor  # (B, n)
    weights: Tensor  # (B, n)
    lam: Tensor  # (B, 1)
    tilt: Tensor  # (B, d)
    loss: Loss
    thresholds: Tensor | None = None  # (n,), unless all are 1

    @classmethod
    def untilted(
        cls,
        features: Tensor,
        signs: Tensor,
        weights: Tensor,
        lam: Tensor | float,
        loss: Loss,
        thresholds: Tensor | None = None,
    ) -> Self:
        strengths = torch.as_tensor(lam, dtype=features.dtype, device=features.device).view(-1, 1)
        tilt = features.new_zeros(1, features.shape[1])
        signs, weights = torch.atleast_2d(signs, weights)
        return cls(features, signs, weights, strengths, tilt, loss, thresholds)

    def __len__(self) -> int:
        return max(len(self.signs), len(self.weights), len(self.lam), len(self.tilt))

    def pick(self, which: Tensor | slice) -> Self:
        """Some of the problems."""
        signs, weights, lam, tilt = (
            values if len(values) == 1 else values[which]
            for values in (self.signs, self.weights, self.lam, self.tilt)
        )
        return replace(self, signs=signs, weights=weights, lam=lam, tilt=tilt)

    @cached_property
    def norms(self) -> Tensor:
        if self.features.is_contiguous():
            return self.features.norm(dim=1)
        return (self.features.square() @ self.features.new_ones(self.features.shape[1])).sqrt_()

    def margins(self, beta: Tensor) -> Tensor:
        products = (beta @ self.features.T).mul_(self.signs)
        return products if self.thresholds is None else products.add_(1 - self.thresholds)

    def each_threshold(self) -> Tensor:
        return torch.ones_like(self.signs[0]) if self.thresholds is None else self.thresholds

    def pull(self, dual: Tensor) -> Tensor:
        """Aᵀ(weights·α) + tilt, which equals λβ at the optimum."""
        return torch.addmm(self.tilt, _product(dual, self.signs, self.weights), self.features)

    def assess(self, point: Point) -> Solution:
        margins, (count, n) = self.margins(point.beta), point.dual.shape
        residual = self.pull(point.dual).addcmul_(self.lam, point.beta, value=-1)
        objective, gap = margins.new_empty(2, count)
        for part in batch_slices(count, n, CACHE_BYTES):
            some, shortfall = self if count == 1 else self.pick(part), 1 - margins[part]
            terms = self.loss, some.weights, some.lam
            objective[part] = objective_value(*terms, point.beta[part], shortfall)
            gap[part] = duality_gap(*terms, point.dual[part], shortfall, residual[part])
        return Solution(*point, margins, objective, gap / (objective + 1e-300))


def _product(*factors: Tensor) -> Tensor:
    """With one new batch of values at most, since each factor has one row or a batch of them."""
    first, second, third = sorted(factors, key=len)
    product = first * second
    return product.mul_(third) if len(product) == len(third) else product * third


def objective_value(
    loss: Loss, weights: Tensor, lam: Tensor, beta: Tensor, shortfall: Tensor
) -> Tensor:
    losses = (loss.value(shortfall) * weights).sum(1)
    return losses.add_(beta.square().mul_(lam).sum(1), alpha=0.5)


def duality_gap(
    loss: Loss, weights: Tensor, lam: Tensor, dual: Tensor, shortfall: Tensor, residual: Tensor
) -> Tensor:
    mismatch = loss.gap(shortfall, dual).mul_(weights).sum(1)
    return mismatch.add_(residual.square().div_(lam).sum(1), alpha=0.5)


def with_intercept(X: Tensor) -> Tensor:
    """(X, 1), in float64. Narrow rows are stored by column, as most work runs along the samples."""
    if X.shape[1] >= ROW_MAJOR_FROM:
        shape = len(X), X.shape[1] + 1
        # NumPy asks for huge pages, which makes a large matrix several times quicker to fill.
        features = (
            torch.from_numpy(np.empty(shape))
            if X.is_cpu
            else X.new_empty(shape, dtype=torch.float64)
        )
        features[:, :-1], features[:, -1] = X, 1
        return features
    return torch.cat([X.T.double(), X.new_ones(1, len(X), dtype=torch.float64)]).T
