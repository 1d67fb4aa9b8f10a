"""The guard: a proof, after a refit, that no deleted sample would have mattered.

It follows docs/proofs/guard.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.proposals import finite
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import Loss

LEVELS = 64  # levels are rounded up to so many steps
UNLISTED = 16  # samples up to this step are not listed one by one


class Fence(NamedTuple):
    """For each deleted row: |a·v| ≤ room·(level·‖v·factor‖ + error·‖v‖), where level ≤ 1.

    The row's margin at `center` is at least `room` from 1, on the fence's side.
    Leading axes hold several fences.
    """

    center: Tensor  # (d,)
    factor: Tensor  # (d, d)
    error: Tensor  # () infinite if the fence proves nothing


def build_fence(
    rows: Tensor, center: Tensor, lower: Tensor, side: int = 1
) -> tuple[Fence, Tensor, Tensor]:
    """(fence, levels, rooms), from any centre and any lower-triangular factor."""
    d = rows.shape[1]
    center, lower, allowance = finite(center, d), finite(lower, d, d).tril(), rounding(d * d)
    rooms = side * (rows @ center - 1) - allowance * (rows.abs() @ center.abs() + 1)
    points = rows / rooms[:, None]
    whitened = torch.linalg.solve_triangular(lower, points.T, upper=False).T
    levels = whitened.norm(dim=1) * (1 + allowance)
    size = points.norm(dim=1) + 2 * levels * lower.norm()
    error = ((points - whitened @ lower.T).norm(dim=1) + allowance * size).max()
    error = error.where((rooms > 0).all() & error.isfinite(), torch.inf)
    return Fence(center, lower * levels.max(), error), levels / levels.max(), rooms


def room_used(fence: Fence, beta: Tensor, level: Tensor | float = 1.0) -> Tensor:
    """ρ: at β, each deleted row of at most this level has room·(1 − ρ) of its room left."""
    move = beta - fence.center
    length = move.norm(dim=-1) + beta.norm(dim=-1)
    blur = fence.error + rounding(beta.shape[-1] ** 2) * fence.factor.norm(dim=(-2, -1))
    along = (move[..., None, :] @ fence.factor)[..., 0, :].norm(dim=-1)
    return (level * along + blur * length).nan_to_num(torch.inf, torch.inf)


def holds(
    fence: Fence, beta: Tensor, shrink: Tensor, level: Tensor | float = 1.0, side: int = 1
) -> Tensor:
    """Whether they all keep to the side. So they do at β if they do at θβ, for a θ on the other."""
    theta = finite(shrink, *fence.error.shape)
    theta = theta.clamp(0, 1) if side > 0 else theta.clamp(min=1)
    return room_used(fence, theta[..., None] * beta, level) < 1 - CLEARANCE


FactorSearch = Callable[[Tensor, Tensor], Tensor]  # from rows and a centre
ShrinkSearch = Callable[[Fence, Tensor], Tensor]  # from fences and β


class Finding(NamedTuple):
    holds: bool
    losses: Tensor  # (P,) at least the deleted samples' summed loss, at unit weights
    doubtful: Tensor | None  # their positions, if not every one is in doubt


@dataclass(frozen=True, eq=False)
class Guard:
    """C fences for each of P two-class problems. Any one of a problem's fences suffices."""

    center: Tensor  # (P, C, d)
    factor: Tensor  # (P, C, d, d)
    error: Tensor  # (P, C)
    room_loss: Tensor  # (P, LEVELS + 1) Σ ℓ(room), by the step of the level in the first fence
    listed: Tensor  # (3, m) problem, position and step, for the samples nearest to that fence
    side: int = 1  # of the margin, on which its samples must stay: 1 outside, or −1 inside

    @classmethod
    def around(
        cls,
        features: Tensor,
        layout: ClassLayout,
        loss: Loss,
        deleted: Tensor,  # (K, n) bool, as in `Tally`
        positions: Tensor,  # (n,) by which the user knows the samples
        centers: Tensor,  # (P, C, d) proposed
        propose: FactorSearch,
        side: int = 1,
    ) -> Self:
        center, error = centers.clone(), torch.zeros_like(centers[..., 0])
        factor = centers.new_zeros(*centers.shape, centers.shape[-1])
        room_loss, listed = centers.new_zeros(len(layout), LEVELS + 1), [positions.new_zeros(3, 0)]
        for number in range(len(layout)):
            members, signs, slots = layout.problem(number)
            own = deleted[slots, members]
            rows = features[members[own]] * signs[own, None]
            for place, point in enumerate(centers[number] if len(rows) else ()):
                fence, levels, rooms = build_fence(rows, point, propose(rows, point), side)
                center[number, place], factor[number, place], error[number, place] = fence
                if place == 0:
                    steps = (levels.nan_to_num(1) * LEVELS).ceil().long()
                    room_loss[number].index_add_(0, steps, loss.value(rooms))
                    entries = torch.full_like(steps, number), positions[members[own]], steps
                    listed.append(torch.stack(entries)[:, steps > UNLISTED])
        return cls(center, factor, error, room_loss, torch.cat(listed, dim=1).int(), side)

    def check(self, beta: Tensor, loss: Loss, shrink: ShrinkSearch) -> Finding:
        """For (P, d) coefficients, with the intercept last."""
        fences, each = Fence(self.center, self.factor, self.error), beta[:, None]
        safe = holds(fences, each, shrink(fences, each), side=self.side).any(1)
        first = Fence(*(part[:, :1] for part in fences))
        levels = torch.arange(LEVELS + 1, dtype=beta.dtype, device=beta.device) / LEVELS
        losses = torch.full_like(beta[:, 0], torch.inf)
        if loss.power is not None:  # so that ℓ(room·(ρ − 1)) = ℓ(room)·ℓ(ρ − 1)
            losses = (
                self.room_loss * (room_used(first, each, levels) - 1).relu() ** loss.power
            ).sum(1)
        losses = losses.nan_to_num(torch.inf, torch.inf).where(~safe, 0)
        cleared = holds(first, each, shrink(first, each), levels, self.side) | safe[:, None]
        problem, position, step = self.listed.long()
        doubtful = position[~cleared[problem, step]] if cleared[:, UNLISTED].all() else None
        return Finding(bool(safe.all()), losses, doubtful)
