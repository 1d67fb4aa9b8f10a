"""A strongly convex function of SVM form, and the balls that enclose its level set."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.limits import rounding
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.losses import Loss
from drss_dl.svm.rows import Rows

NEWTON_STEPS = 12


class Objective(NamedTuple):
    """F(x) = Σ weight_i ℓ(threshold_i − row_i·x) + ‖x‖²/2 − tilt·x + constant."""

    rows: Tensor  # (k, d)
    thresholds: Tensor  # (k,)
    weights: Tensor  # (k,)
    tilt: Tensor  # (d,)
    constant: Tensor  # ()
    loss: Loss

    def value(self, x: Tensor) -> Tensor:
        losses = self.loss.value(self.thresholds - x @ self.rows.T) @ self.weights
        return losses + x.square().sum(-1) / 2 - x @ self.tilt + self.constant

    def minimise(self) -> tuple[Tensor, Tensor]:
        """A point near the minimum, and its feasible dual variables."""
        if not len(self.rows):
            return self.tilt, self.weights
        method = InteriorPoint(
            Rows(self.rows),
            self.loss,
            weights=self.weights[None],
            thresholds=self.thresholds,
            lam=self.tilt.new_ones(1, 1),
            tilt=self.tilt[None],
            start=torch.zeros_like(self.tilt)[None],
        )
        for _ in range(NEWTON_STEPS):
            method.step(method.residual())
        return method.beta[0], method.dual[0]

    def ellipsoid(self, center: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Axes and lengths of about the shape in which F rises by `depth`. This bounds nothing."""
        rows, loss = self.rows, self.loss
        shortfall = self.thresholds - rows @ center
        spread = rows.norm(dim=1) * (2 * depth).sqrt()
        for _ in range(6):  # a hinge has curvature only as a second difference at the right scale
            step = 1.5 * spread / len(center) ** 0.5 + 1e-30
            bend = loss.value(shortfall + step) + loss.value(shortfall - step)
            curvature = self.weights * (bend - 2 * loss.value(shortfall)).relu() / step.square()
            values, axes = torch.linalg.eigh(((rows.T * curvature) @ rows).nan_to_num())
            lengths = (2 * depth / (1 + values.relu())).sqrt()
            spread = (rows @ axes * lengths).norm(dim=1)
        return axes, lengths

    def keeping(self, keep: Tensor) -> "Objective":
        """A lower bound on F, up to rounding: the other rows give way to their tangents at 0."""
        dual = self.loss.best_dual(self.thresholds) * ~keep
        gain = dual * (self.thresholds - self.loss.dual_curvature / 2 * dual)
        tilt = self.tilt + (self.weights * dual) @ self.rows
        kept = self.rows[keep], self.thresholds[keep], self.weights[keep]
        return Objective(*kept, tilt, self.constant + self.weights @ gain, self.loss)

    def balls(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        """(centers, radii): for each row of feasible α, a ball that holds every x with F(x) ≤ 0.

        Since ℓ(s) ≥ αs − κα²/2, we have F(x) ≥ ‖x‖²/2 − center·x + level.
        """
        extra = torch.stack([self.thresholds, self.thresholds.abs(), self.rows.norm(dim=1)], dim=1)
        sums = dual @ (self.weights[:, None] * torch.cat([self.rows, extra], dim=1))
        centers = sums[:, :-3] + self.tilt
        gain, gain_size, center_size = sums[:, -3:].T
        kappa = self.loss.dual_curvature
        damping = kappa / 2 * (dual.square() @ self.weights) if kappa else 0
        level = gain - damping + self.constant
        allowance = rounding(sum(self.rows.shape))
        level_error = allowance * (gain_size + damping + self.constant.abs())
        center_error = allowance * (center_size + self.tilt.norm())
        squared = (centers.norm(dim=1) + center_error).square() - 2 * (level - level_error)
        return centers, squared.relu().sqrt() * (1 + allowance) + 2 * center_error
