"""A convex function that is at most zero at every covered optimum within given ranges.

At an optimum β + Δ, with z = AΔ and its own dual α:  λ‖Δ‖² + λβ·Δ + Σ w_i (−α_i z_i) = 0.
The shift bounds that sum without w, and the loss bounds each term without α.
docs/proofs/level-set.md has the steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.limits import rounding
from drss_dl.screening.anchor import Anchor
from drss_dl.screening.objective import Objective
from drss_dl.shifts.base import Terms
from drss_dl.svm.losses import MAX_GAIN

FLOOR = 0.02  # the share of the penalty's curvature that is never given away

Ranges = tuple[Tensor, Tensor]


class Tuning(NamedTuple):
    """Choices that decide how tight a surrogate is, never whether it holds."""

    price: float = 0.7  # scales the shift's multipliers
    balance: float = 0.3  # a term that can fall this far, per unit of rise, gets a squared bound

    def neighbours(self) -> list["Tuning"]:
        prices = [self._replace(price=self.price * factor) for factor in (1, 0.85, 1.18, 0.6, 1.6)]
        return prices + [self._replace(balance=self.balance * factor) for factor in (0.4, 2)]


class Surrogate(NamedTuple):
    objective: Objective  # of x, where Δ = basis·x
    basis: Tensor
    axes: Tensor  # rows v, along which it assumes ...
    axis_ranges: Ranges  # ... these ranges of v·Δ

    def value(self, points: Tensor) -> Tensor:
        return self.objective.value(points @ self.basis / self.basis.square().sum(0))


class Premises:
    """Some samples with low ≤ a_i·Δ ≤ high, and ‖Δ‖ ≤ radius.

    `which` must list every sample whose margin at the anchor is not clearly above 1. The work
    of the others is never negative, so they are left out, and need no range. `usual` estimates
    the true ranges, where `ranges` are loose. It steers choices that any value leaves valid.
    """

    def __init__(
        self, anchor: Anchor, which: Tensor, ranges: Ranges, usual: Ranges, radius: Tensor
    ) -> None:
        self.anchor, self.radius, loss = anchor, radius, anchor.loss
        self.rows, self.nominal = anchor.rows[which], anchor.nominal[which]
        self.shift = anchor.shift.restricted(which)
        self.shortfall = 1 - anchor.margins[which]
        error = anchor.margin_error[which]
        low, high = ranges[0].clamp(max=0) - error, ranges[1].relu() + error
        self.peak = loss.best_dual(self.shortfall - low + error)  # the greatest α
        self.least, self.greatest = loss.least_work(self.shortfall, high), -low * self.peak
        self.low, self.high, self._width = low, high, high - low
        self._usual = usual[0].clamp(max=0) - error, usual[1].relu() + error
        self._size = anchor.norms[which] * (radius + anchor.beta.norm()) + 1 + self._width

    def surrogate(self, tuning: Tuning, extent: Callable[[Tensor], Ranges]) -> Surrogate:
        """`extent` gives ranges of v·Δ along any directions v."""
        rows, lam, terms = self.rows, self.anchor.lam, self._terms(tuning)
        minorant = self.anchor.loss.work_minorant(self.shortfall, self.low, self.high, terms.curved)
        slope, bend, cost = self.shift.relax(self.nominal, terms)
        concave, convex = bend * self.peak.square(), slope * minorant.quadratic
        values, vectors = torch.linalg.eigh((rows.T * (convex - concave)) @ rows)
        values += lam
        # Where the penalty cannot absorb the concave part, the excess gives way to its chord.
        excess = FLOOR * lam - values
        axes, excess = vectors.T[excess > 0], excess[excess > 0]
        low, high = extent(axes)
        tilt = (excess * (low + high)) @ axes - lam * self.anchor.beta
        tilt -= (slope * minorant.linear) @ rows
        constant = slope @ minorant.constant - cost + excess @ (low * high)
        magnitude = cost + excess @ (self.radius + high - low).square()
        constant -= self._allowance(slope, concave + convex, magnitude)
        basis = vectors / (2 * values.clamp(min=FLOOR * lam)).sqrt()
        weights = slope * minorant.kink
        kinked = weights.nonzero()[:, 0]
        objective = Objective(
            rows[kinked] @ basis,
            self.shortfall[kinked],
            weights[kinked],
            tilt @ basis,
            constant,
            self.anchor.loss,
        )
        return Surrogate(objective, basis, axes, (low, high))

    def _terms(self, tuning: Tuning) -> Terms:
        low, high = self._usual
        least, greatest = self.anchor.loss.least_work(self.shortfall, high), -low * self.peak
        curved = -least > tuning.balance * greatest
        swing = (self.peak * (high - low) / 2).where(curved, (-least * greatest).sqrt())
        typical = tuning.price * swing.maximum(0.05 * greatest)
        return Terms(self.least, self.greatest, typical, curved)

    def _allowance(self, slope: Tensor, curvature: Tensor, magnitude: Tensor) -> Tensor:
        """A bound on what rounding can have added to the function, within the premises."""
        anchor, (k, d) = self.anchor, self.rows.shape
        weight = slope + self.shift.bounds(self.nominal)[1]
        steepest = anchor.loss.best_dual(self.shortfall.abs() + self._width)
        lipschitz = 2 * MAX_GAIN * weight * steepest + 2 * curvature * self._width
        trace = anchor.lam + curvature @ self.rows.square().sum(1)
        quadratic = self.radius * (trace * self.radius + anchor.lam * anchor.beta.norm())
        return rounding(k + d * d) * (lipschitz @ self._size + quadratic + magnitude)
