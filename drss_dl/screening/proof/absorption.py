"""The absorption rule: the sphere rule, with dual variables that answer the shift.

It follows docs/proofs/absorption.md.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.proposals import finite
from drss_dl.screening.proof.region import Region
from drss_dl.shifts import Shift


class Absorption(NamedTuple):
    """The dual point u = mass − gains·patterns·δ′, which holds for the v samples in play."""

    used: Tensor  # (n,) bool: the samples outside the margin that take part. All others do
    mass: Tensor  # (v,)
    gains: Tensor  # (v, r)
    patterns: Tensor  # (r, v)


class MovingBall(NamedTuple):
    """Each β* − β is within `radius` of (residual + leftᵀδ′)/(2λ), for the samples in play."""

    shift: Shift
    nominal: Tensor
    left: Tensor
    residual: Tensor
    radius: Tensor
    allowance: float


def applies(anchor: Anchor) -> bool:
    return anchor.loss.dual_is_capped and not anchor.loss.dual_curvature and anchor.shift.solid


def in_play(anchor: Anchor, used: Tensor) -> Tensor:
    return (used.bool() | ~(anchor.spare > 0)).nonzero()[:, 0]


class Absorbed(Region):
    def __init__(self, anchor: Anchor, proposal: Absorption) -> None:
        self.anchor, self._ball = anchor, _absorb(anchor, proposal)

    def holds(self, samples: Tensor) -> Tensor:
        return (self.greatest_move(self.anchor.room) < self.anchor.room)[samples]

    def greatest_move(self, limit: Tensor | float = torch.inf) -> Tensor:
        """A bound on how far each margin moves toward 1. Above `limit` it may be infinite."""
        anchor, drift = self.anchor, torch.full_like(self.anchor.room, torch.inf)
        if self._ball is None:
            return drift
        (shift, nominal, left, residual, radius, allowance), lam = self._ball, anchor.lam
        spread, away = anchor.norms * radius, anchor.rows @ residual * anchor.side / (2 * lam)
        candidates = spread - away < limit
        drift[candidates] = _drift(shift, nominal, left, anchor.rows[candidates], allowance)
        return (drift / (2 * lam) + spread) * (1 + allowance) - away

    def body(self) -> Body | None:
        if (ball := self._ball) is None:
            return None
        offset = ball.residual / (2 * self.anchor.lam)
        drift = ball.shift.image(ball.nominal, ball.left).factor / (2 * self.anchor.lam)
        radius = ball.radius + ball.allowance * offset.norm()
        return Body.around(self.anchor.beta + offset, radius, drift, allowance=ball.allowance)


def _absorb(anchor: Anchor, proposal: Absorption) -> MovingBall | None:
    which, lam = in_play(anchor, proposal.used), anchor.lam
    if not applies(anchor) or not len(which):
        return None
    v, rank = len(which), len(proposal.patterns)
    rows, norms, t = anchor.rows[which], anchor.norms[which], 1 - anchor.margins[which]
    shift, nominal, center = (
        anchor.shift_of(which),
        anchor.nominal[which],
        anchor.center[which],
    )
    allowance = anchor.rounding + rounding(rank)

    # Make u feasible for every δ′, by shrinking the gains of the samples that lack the room.
    mass = finite(proposal.mass, v).relu().minimum(center)
    gains, patterns = finite(proposal.gains, v, rank), finite(proposal.patterns, rank, v)
    swing = torch.cat(
        [
            shift.support(nominal, gains[part] @ patterns)
            for part in batch_slices(v, 3 * v, device=rows.device)
        ]
    )
    sizes = gains.abs() @ shift.support(nominal, patterns.abs())  # of the terms of each swing
    room = mass.minimum(center - mass) / ((swing + allowance * sizes) * (1 + allowance))
    room = room.nan_to_num(0).clamp(max=1)
    gains, sizes = gains * room[:, None], sizes * room

    # λ‖Δ‖² ≤ Δ·(residual + Rᵀδ′) + mismatch + slope·δ′
    left = rows - patterns.T @ (gains.T @ rows)  # R
    residual, slope = mass @ rows - lam * anchor.beta, (t @ gains) @ patterns
    magnitude = center + sizes
    mismatch = center @ t.relu() - mass @ t
    mismatch = mismatch + magnitude @ (2 * anchor.margin_error[which] + allowance * t.abs())
    error = allowance * (
        magnitude @ norms + shift.support(nominal, norms) + lam * anchor.beta.norm()
    )
    if not (left.sum() + slope.sum() + error).isfinite():
        return None

    moving = shift.max_quadratic(nominal, 2 * lam * slope, left, residual)
    radius = (moving.relu() / (2 * lam**2) + mismatch.relu() / lam).sqrt() + 2 * error / lam
    return MovingBall(shift, nominal, left, residual, radius, allowance)


def _drift(shift: Shift, nominal: Tensor, left: Tensor, rows: Tensor, allowance: float) -> Tensor:
    """A bound on |a·Rᵀδ′| for each row a."""
    (v, d), norms = left.shape, rows.norm(dim=1)
    if len(rows) <= 2 * d:  # so few cost less one by one than a factor of R does
        parts = batch_slices(len(rows), 3 * v, device=rows.device) or [slice(0)]
        along = torch.cat([shift.support(nominal, rows[part] @ left.T) for part in parts])
        return along + allowance * shift.support(nominal, left.norm(dim=1)) * norms
    factor = shift.image(nominal, left).factor
    return (rows @ factor.T).norm(dim=1) + allowance * factor.norm() * norms
