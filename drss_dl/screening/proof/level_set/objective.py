"""A strongly convex function of SVM form, and the balls that hold its level set.

This is the start of step 5 in docs/proofs/level-set.md.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.proposals import feasible_dual
from drss_dl.svm.losses import Loss


class Objective(NamedTuple):
    """F(x) = Σ weight_i ℓ(threshold_i − row_i·x) + ‖x‖²/2 − tilt·x + constant, at Δ = basis·x."""

    rows: Tensor  # (k, d)
    thresholds: Tensor  # (k,)
    weights: Tensor  # (k,)
    tilt: Tensor  # (d,)
    constant: Tensor  # ()
    loss: Loss
    basis: Tensor  # (d, d)

    def balls(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        """(centers, radii): for each row of proposed α, a ball that holds every x with F(x) ≤ 0.

        Since ℓ(s) ≥ αs − κα²/2, we have F(x) ≥ ‖x‖²/2 − center·x + level.
        """
        dual = feasible_dual(dual, self.loss, len(dual), len(self.rows))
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
