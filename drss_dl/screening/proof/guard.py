"""The guard: a proof, after a refit, that no deleted sample would have mattered.

It follows docs/proofs/guard.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.proposals import finite
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import Loss

LEVELS = 64  # levels are rounded up to so many steps
TAIL = 20  # steps of the share of the deleted samples that might have been kept
UNLISTED = 16  # samples up to this step are not listed one by one


class Fence(NamedTuple):
    """For each deleted row: |a·v| ≤ room·(level·‖v·factor‖ + error·‖v‖), where level ≤ 1.

    The row's margin at `center` is at least `room` from 1, on the fence's side.
    Leading axes hold several fences.
    """

    center: Tensor  # (d,)
    factor: Tensor  # (d, d)
    error: Tensor  # () infinite if the fence proves nothing

    @property
    def blur(self) -> Tensor:
        """The error, with the rounding of a product with the factor."""
        return self.error + rounding(self.center.shape[-1] ** 2) * self.factor.norm(dim=(-2, -1))


def build_fence(
    rows: Tensor, center: Tensor, lower: Tensor, side: int = 1, thresholds: Tensor | float = 1
) -> tuple[Fence, Tensor, Tensor]:
    """(fence, levels, rooms), from any centre and any lower-triangular factor."""
    d = rows.shape[1]
    center, lower, allowance = finite(center, d), finite(lower, d, d).tril(), rounding(d * d)
    rooms, size = side * (rows @ center - thresholds), (rows.new_ones(()) * thresholds).abs()
    rooms -= allowance * (rows.abs() @ center.abs() + size)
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
    along = (move[..., None, :] @ fence.factor)[..., 0, :].norm(dim=-1)
    return (level * along + fence.blur * length).nan_to_num(torch.inf, torch.inf)


def allowed_shrink(proposal: Tensor, side: int, *shape: int) -> Tensor:
    theta = finite(proposal, *shape)
    return theta.clamp(0, 1) if side > 0 else theta.clamp(min=1)


def holds(
    fence: Fence, beta: Tensor, shrink: Tensor, level: Tensor | float = 1.0, side: int = 1
) -> Tensor:
    """Whether they all keep to the side. So they do at β if they do at θβ, for a θ on the other."""
    theta = allowed_shrink(shrink, side, *fence.error.shape)
    return room_used(fence, theta[..., None] * beta, level) < 1 - CLEARANCE


FactorSearch = Callable[[Tensor, Tensor, Any], Tensor]  # from rows, centres and thresholds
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
    tail: Tensor | None = None  # (P, C, TAIL) for advice: the greatest level beyond each step
    may_shrink: bool = True  # which needs positive thresholds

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
        steps: Tensor | None = None,  # (n,) in which each sample would have been kept
    ) -> Self:
        center, error = centers.clone(), torch.zeros_like(centers[..., 0])
        factor = centers.new_zeros(*centers.shape, centers.shape[-1])
        room_loss, listed = centers.new_zeros(len(layout), LEVELS + 1), [positions.new_zeros(3, 0)]
        tail = None if steps is None else centers.new_zeros(*error.shape, TAIL)
        for number in range(len(layout)):
            members, signs, slots = layout.problem(number)
            own = deleted[slots, members]
            rows = features[members[own]] * signs[own, None]
            thresholds = 1 if layout.thresholds is None else layout.thresholds[own]
            for place, lower in enumerate(
                propose(rows.clone(), centers[number], 1 * thresholds) if len(rows) else ()
            ):
                terms = centers[number, place], lower, side, thresholds
                fence, levels, rooms = build_fence(rows, *terms)
                if tail is not None and steps is not None:
                    tail[number, place].scatter_reduce_(0, steps[members[own]], levels, "amax")
                center[number, place], factor[number, place], error[number, place] = fence
                if place == 0:
                    grades = (levels.nan_to_num(1) * LEVELS).ceil().long()
                    room_loss[number].index_add_(0, grades, loss.value(rooms))
                    entries = torch.full_like(grades, number), positions[members[own]], grades
                    listed.append(torch.stack(entries)[:, grades > UNLISTED])
        tail = None if tail is None else tail.flip(2).cummax(2).values.flip(2).float()
        nearest, may_shrink = torch.cat(listed, dim=1).int(), layout.thresholds is None
        return cls(center, factor, error, room_loss, nearest, side, tail, may_shrink)

    def allowed(self, shrink: ShrinkSearch) -> ShrinkSearch:
        return shrink if self.may_shrink else lambda fence, beta: torch.ones_like(fence.error)

    def check(self, beta: Tensor, loss: Loss, shrink: ShrinkSearch) -> Finding:
        """For (P, d) coefficients, with the intercept last."""
        fences, each = Fence(self.center, self.factor, self.error), beta[:, None]
        shrink = self.allowed(shrink)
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
