"""The guard: a proof, after a refit, that no deleted sample would have mattered.

It follows docs/proofs/guard.md.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.proposals import finite


class Fence(NamedTuple):
    """For each deleted row: |a·v| ≤ room·(level·‖v·factor‖ + error·‖v‖), where level ≤ 1.

    The row's margin at `center` is at least 1 + room. Leading axes hold several fences.
    """

    center: Tensor  # (d,)
    factor: Tensor  # (d, d)
    error: Tensor  # () infinite if the fence proves nothing


def seal(rows: Tensor, center: Tensor, lower: Tensor) -> tuple[Fence, Tensor, Tensor]:
    """(fence, levels, rooms), from any centre and any lower-triangular factor."""
    d = rows.shape[1]
    center, lower, allowance = finite(center, d), finite(lower, d, d).tril(), rounding(d * d)
    rooms = rows @ center - allowance * (rows.abs() @ center.abs() + 1) - 1
    points = rows / rooms[:, None]
    whitened = torch.linalg.solve_triangular(lower, points.T, upper=False).T
    levels = whitened.norm(dim=1) * (1 + allowance)
    size = points.norm(dim=1) + 2 * levels * lower.norm()
    error = ((points - whitened @ lower.T).norm(dim=1) + allowance * size).max()
    error = error.where((rooms > 0).all() & error.isfinite(), torch.inf)
    return Fence(center, lower * levels.max(), error), levels / levels.max(), rooms


def strain(fence: Fence, beta: Tensor, level: Tensor | float = 1.0) -> Tensor:
    """ρ: each deleted row of at most this level has a margin of at least 1 + room·(1 − ρ) at β."""
    move = beta - fence.center
    length = move.norm(dim=-1) + beta.norm(dim=-1)
    blur = fence.error + rounding(beta.shape[-1] ** 2) * fence.factor.norm(dim=(-2, -1))
    along = (move[..., None, :] @ fence.factor)[..., 0, :].norm(dim=-1)
    return (level * along + blur * length).nan_to_num(torch.inf, torch.inf)


def holds(fence: Fence, beta: Tensor, shrink: Tensor, level: Tensor | float = 1.0) -> Tensor:
    """Whether those margins are all at least 1. If they are so at θβ with θ ≤ 1, they are at β."""
    theta = finite(shrink, *fence.error.shape).clamp(0, 1)
    return strain(fence, theta[..., None] * beta, level) < 1 - CLEARANCE
