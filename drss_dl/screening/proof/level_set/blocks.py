"""What a few groups at a time can gain, at any of their factors: docs/proofs/blocks.md."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.proposals import feasible_dual, finite, shares
from drss_dl.shifts.groups import plain_groups

# From the samples, their weights at some corners, a tilt and a penalty, to each corner's α.
Solve = Callable[[Tensor, Tensor, Tensor, float], Tensor]


class Split(NamedTuple):
    """The groups are sorted by rank, and cut into one block of about equal size for each tilt."""

    used: Tensor  # (n,) bool: the samples outside the margin that take part. All others do
    ranks: Tensor  # (G,)
    tilts: Tensor  # (B, d)
    weight_share: Tensor  # () θ, the share of the least weights that the blocks take
    penalty_share: Tensor  # () ρ, and their share of λ‖Δ‖²


def pulling_groups(anchor: Anchor) -> Tensor:
    """The groups that move a sample whose work can be negative. The others can gain nothing."""
    pulls = anchor.shift.pulls(anchor.nominal, (~(anchor.spare > 0)).double()[:, None])
    assert pulls is not None
    return pulls[:, 0].nonzero()[:, 0]


def sort_into_blocks(anchor: Anchor, ranks: Tensor, count: int) -> tuple[Tensor, ...]:
    groups = pulling_groups(anchor)
    return groups[ranks[groups].argsort()].tensor_split(count)


class BlockBound:
    """Σ w_i d_i ≥ Σ slope_i d_i − penalty ‖Δ‖² − tilt·Δ − cost, for all covered w."""

    def __init__(self, anchor: Anchor, split: Split, solve: Solve) -> None:
        if (shift := plain_groups(anchor.shift)) is None:
            raise ValueError("Only a shift of groups has blocks.")
        self.anchor, count, (n, d) = anchor, len(split.tilts), anchor.rows.shape
        self._which = which = (split.used.bool() | ~(anchor.spare > 0)).nonzero()[:, 0]
        self._rounding = rounding(n + d + len(shift.low) + count)
        tilts, ranks = finite(split.tilts, count, d), finite(split.ranks, len(shift.low))
        low, lent = shift.bounds(anchor.nominal)[0], shares(split.weight_share)
        self.slope = (1 - lent) * low
        self.penalty = anchor.lam * max(shares(split.penalty_share).item(), CLEARANCE)
        self._lam, least = 2 * self.penalty / count, lent * low[which] / count
        gaps = [
            self._greatest_gap(least, shift.spreads(anchor.nominal, groups)[:, which], tilt, solve)
            for groups, tilt in zip(sort_into_blocks(anchor, ranks, count), tilts, strict=True)
        ]
        self.tilt, self.tilt_size = tilts.sum(0), count * tilts.norm(dim=1).sum()
        self.cost = torch.stack(gaps).sum() * (1 + self._rounding)

    def _greatest_gap(self, least: Tensor, spreads: Tensor, tilt: Tensor, solve: Solve) -> Tensor:
        anchor, which, gaps = self.anchor, self._which, []
        rows, norms = anchor.rows[which], anchor.norms[which]
        shortfall, error = 1 - anchor.margins[which], anchor.margin_error[which]
        places = 2 ** torch.arange(len(spreads), device=spreads.device)
        corners = torch.arange(2 ** len(spreads), device=spreads.device)
        for part in batch_slices(len(corners), 16 * len(which), device=spreads.device):
            weights = least + (corners[part, None] // places % 2).double() @ spreads
            dual = solve(which.clone(), weights.clone(), tilt.clone(), self._lam)
            dual = feasible_dual(dual, anchor.loss, *weights.shape)
            below, above = (anchor.loss.gap(shortfall + step, dual) for step in (-error, error))
            mismatch, pulling = (weights * below.maximum(above)).sum(1), weights * dual
            residual = (pulling @ rows - tilt).norm(dim=1)
            residual = residual + self._rounding * (pulling @ norms + tilt.norm())
            gaps.append(mismatch + residual.square() / (2 * self._lam))
        return torch.cat(gaps).max()
