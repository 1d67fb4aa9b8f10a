"""Choosing which samples a guard needs as headroom, and the ellipsoid around the others."""

import torch
from torch import Tensor

from drss_dl.screening.proof.guard import Fence

CENTERS = (1.0, 1.3)  # multiples of the solution: the second suits more data, or a smaller λ
STEPS = 60
ROUNDS = 3
CANDIDATES = 2000  # only the outermost points shape the ellipsoid
RIDGE = 1e-12  # real embeddings have dead columns


def remoteness(rows: Tensor, beta: Tensor, weights: Tensor, lam: float) -> Tensor:
    """Each margin's distance above 1, in units of how readily that margin moves."""
    beyond = rows @ beta - 1
    curvature = (rows.T * (weights * (-beyond.square()).exp())) @ rows
    curvature.diagonal().add_(lam).mul_(1 + RIDGE)
    return (beyond / _spread(rows, torch.linalg.cholesky_ex(curvature).L).sqrt()).nan_to_num(0)


def enclosing_factor(rows: Tensor, center: Tensor) -> Tensor:
    """The Cholesky factor of about the least ellipsoid around the points a/(a·center − 1)."""
    points = rows / (rows @ center - 1).abs().clamp(min=1e-12)[:, None]
    lower, chosen = (
        _factor(points, torch.ones_like(points[:, 0])),
        rows.new_zeros(len(rows), dtype=torch.bool),
    )
    for _ in range(ROUNDS if len(rows) > CANDIDATES else 1):
        chosen[_spread(points, lower).topk(min(CANDIDATES, len(rows))).indices] = True
        some = points[chosen]
        shares = torch.ones_like(some[:, 0])
        for _ in range(STEPS):
            lower = _factor(some, shares)
            shares = shares * _spread(some, lower)
    return lower


def best_shrink(fence: Fence, beta: Tensor) -> Tensor:
    """The θ that brings θβ nearest to the fence's centre."""
    seen, target = (
        (vector[..., None, :] @ fence.factor)[..., 0, :] for vector in (beta, fence.center)
    )
    return ((seen * target).sum(-1) / seen.square().sum(-1)).nan_to_num(1)


def _factor(points: Tensor, shares: Tensor) -> Tensor:
    matrix = (points.T * (shares / shares.sum())) @ points
    diagonal = matrix.diagonal()
    diagonal += RIDGE * (diagonal + RIDGE * diagonal.max())
    return torch.linalg.cholesky_ex(matrix).L


def _spread(points: Tensor, lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, points.T, upper=False).square().sum(0)
