"""A batched interior-point method (Mehrotra's predictor and corrector) for small SVMs.

Each problem is   min over β of   Σ weight_i ℓ(threshold_i − a_i·β) + λ/2 ‖β‖² − tilt·β.

The number of steps hardly depends on the conditioning, and all problems take the same steps,
so a batch needs no branching. The dual variables are feasible at every step.
"""

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import TINY
from drss_dl.svm.losses import Loss
from drss_dl.svm.rows import Rows
from drss_dl.svm.work import note_work

TO_BOUNDARY = 0.995  # the share of the longest feasible step that is taken
DAMPING = 1e-8  # on steps in α: bounds the Newton system's condition, and moves no optimum
CAUTIOUS_CENTERING = 0.1, 0.5  # the range of the share of the barrier that such a step aims at
SPREAD = 0.3  # the first prices, over the mean shortfall
STEP_WORK, ROW_WORK = 3e6, 300  # what a step's calls cost, and each row, in multiply-adds
LIGHT = 0.1  # of the greatest weight: every lighter row has the same part of the barrier


class InteriorPoint:
    """The iterate of B problems with k rows of width d. `tilt` may be changed between steps."""

    def __init__(
        self,
        rows: Rows,
        loss: Loss,
        *,
        weights: Tensor,  # (B, k) or (1, k)
        thresholds: Tensor | float,
        lam: Tensor,  # (B, 1) or (1, 1)
        tilt: Tensor,  # (B, d)
        start: Tensor,  # (B, d)
        kappa: Tensor | None = None,  # (k,): a dual curvature for each row, in place of the loss's
    ) -> None:
        self.rows, self.loss, self.weights = rows, loss, weights
        self.lam, self.tilt, self.beta = lam, tilt, start
        # An operation with a Python number costs twice as much as one with a tensor.
        self._one, self._to_boundary = start.new_tensor([1, TO_BOUNDARY])
        self.thresholds = self._one * thresholds
        self._kappa = start.new_tensor(loss.dual_curvature) if kappa is None else kappa
        self._least_stiffness = self._kappa + DAMPING
        self.shortfall = self.thresholds - rows.times(start)
        # The leading axis runs over the bounds on α: α ≥ 0 and, if capped, 1 − α ≥ 0.
        self._sides = start.new_tensor([1.0, -1.0][: 1 + loss.dual_is_capped]).view(-1, 1, 1)
        self._shares = weights / (len(self._sides) * weights.sum(1, keepdim=True) + TINY)
        self._looseness = _looseness(weights)
        spread = SPREAD * _total(self._shares * self.shortfall.abs()[None]) + 1e-3
        spread = spread * self._looseness
        self._prices = (-self._sides * self.shortfall).relu_().add_(spread)
        self._room = self._prices.reciprocal()
        self._room /= self._room.sum(0) if loss.dual_is_capped else spread.reciprocal()

    @property
    def dual(self) -> Tensor:
        """α, of shape (B, k)."""
        return self._room[0].clamp(max=1) if self.loss.dual_is_capped else self._room[0]

    def residual(self) -> Tensor:
        """Aᵀ(weights·α) + tilt − λβ, which is zero at the optimum."""
        pull = self.rows.combine(self.weights * self._room[0]).add_(self.tilt)
        return pull.addcmul_(self.lam, self.beta, value=-1)

    def step(self, residual: Tensor, cautious: bool = False) -> None:
        """Take one step, given the current `residual()`.

        Mehrotra's step may raise the barrier, and so go round in a cycle. A cautious step is
        slower, but cannot: it has no second-order term, and stops where the barrier is least.
        """
        room, prices, d = self._room, self._prices, self.beta.shape[1]
        note_work(STEP_WORK + room[0].numel() * (d * min(d, room.shape[2]) + ROW_WORK))
        stiffness = (prices / room).sum(0).add_(self._least_stiffness)
        pull = torch.addcmul(self.shortfall, self._kappa, room[0], value=-1)
        solve = self.rows.newton(self.weights, stiffness, self.lam, residual)
        products, signed_inverse = room * prices, self._sides / room

        # Rates are steps relative to the present value. The predictor's price rate is −1 − rate.
        rate = solve(pull)[1] * signed_inverse
        length = _largest(torch.maximum(rate + self._one, -rate)).clamp_(min=1).reciprocal_()
        second_order, shared = torch.addcmul(rate, rate, rate), products * self._shares
        barrier = _total(shared).clamp_(min=TINY)
        bend = _total(shared.mul_(second_order)).div_(barrier)
        left = torch.addcmul(self._one, length, torch.addcmul(self._one, length, bend), value=-1)
        centering = left.clamp_(0, 1).pow_(3)
        if cautious:
            second_order, centering = second_order.zero_(), centering.clamp_(*CAUTIOUS_CENTERING)
        target = second_order.addcdiv_(centering * barrier * self._looseness, products)

        beta_step, dual_step = solve((target * prices).mul_(self._sides).sum(0).add_(pull))
        rate = signed_inverse.mul_(dual_step)
        price_rate = target.sub_(rate).sub_(self._one)
        steepest = _largest(torch.minimum(rate, price_rate).neg_()).clamp_(min=TO_BOUNDARY)
        length = self._to_boundary / steepest
        if cautious:
            rise = _total(products * self._shares * rate * price_rate).clamp_(min=TINY)
            length = length.minimum((1 - centering) * barrier / (2 * rise))

        self._room = torch.addcmul(room, rate.mul_(length), room)
        self._prices = torch.addcmul(prices, price_rate.mul_(length), prices)
        self.beta = torch.addcmul(self.beta, length[0], beta_step)
        self.shortfall = self.thresholds - self.rows.times(self.beta)


def _looseness(weights: Tensor) -> Tensor:
    """Each row's part of the barrier, for each unit of its weight. Their weighted mean is 1.

    A light row that is held as tightly as a heavy one counts for nothing in the barrier. It can
    then come so near to a bound that it blocks every step.
    """
    relative = weights / (weights.amax(1, keepdim=True) + TINY)
    looseness = (LIGHT / relative.clamp(min=1e-12)).clamp_(min=1).where(weights > 0, 1)
    return looseness * (relative.sum(1, True) + TINY) / ((relative * looseness).sum(1, True) + TINY)


def _largest(values: Tensor) -> Tensor:
    return values.amax((0, 2), keepdim=True)


def _total(values: Tensor) -> Tensor:
    return values.sum((0, 2), keepdim=True)
