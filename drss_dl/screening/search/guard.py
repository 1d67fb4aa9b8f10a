"""Choosing where a guard's fences stand, which samples they need as headroom, and their shapes."""

from itertools import product

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.guard import Fence
from drss_dl.screening.search.reweighting import reweighted
from drss_dl.svm import block_ascent

FOR_MORE_DATA = 1.3  # times the solution: a second centre, which also suits a smaller λ
EXTREMES = 8  # further centres, along the shift
OUTWARD = 1.15  # times the optima there, which leaves the rows outside the margin more room
ROUGH = 1e-4
STEPS = 40
ROUNDS = 4
CANDIDATES = 20  # for each column and round, since only the outermost points shape an ellipsoid
RIDGE = 1e-12  # real embeddings have dead columns


def fence_centers(optima: Tensor, side: int, may_scale: bool = True) -> Tensor:
    """From (P, M, d), where the first of each problem is the nominal model, to (P, M + 1, d)."""
    if not may_scale:  # a regression's rows have no more room at a multiple of the optimum
        return optima
    first, others = optima[:, :1], optima[:, 1:]
    return torch.cat([first, first * FOR_MORE_DATA**side, others * OUTWARD ** (side > 0)], 1)


def extreme_weights(anchor: Anchor) -> Tensor:
    """(`EXTREMES`, n) covered weights, whose optima lie far apart."""
    if anchor.groups is not None and len(anchor.groups.moving) <= 3:
        basis, low, high = anchor.groups.box(anchor.nominal)
        count = max(1, len(anchor.groups.moving))
        steps = {1: EXTREMES, 2: 3, 3: 2}[count]
        places = [own for own in product(range(steps), repeat=count) if own != (1, 1)]
        shares = basis.new_zeros(EXTREMES, len(basis))
        shares[:, :count] = basis.new_tensor(places) / (steps - 1)
        least, most = basis.new_tensor(low), basis.new_tensor(high)
        by_ratio = least ** (1 - shares) * most**shares
        return by_ratio.where(least > 0, most * shares.square()) @ basis
    lower = _curvature(anchor.rows, anchor.margins - 1, anchor.center, anchor.lam)
    moves = torch.linalg.solve_triangular(lower, anchor.image.factor.T, upper=False)
    axes = torch.linalg.eigh((moves @ moves.T).nan_to_num(0)).eigenvectors.flip(1)
    axes = axes[:, torch.arange(EXTREMES // 2, device=axes.device) % len(axes)]
    scores = (anchor.scaled_rows @ torch.linalg.solve_triangular(lower.T, axes, upper=True)).T
    return anchor.shift.worst(anchor.nominal, torch.cat([scores, -scores]))


def rough_optima(anchor: Anchor, weights: Tensor) -> Tensor:
    return block_ascent.solve(*reweighted(anchor, weights), tol=ROUGH).beta


def remoteness(rows: Tensor, beyond: Tensor, weights: Tensor, lam: float) -> Tensor:
    """How far each margin is `beyond` 1, in units of how readily that margin moves."""
    lower = _curvature(rows, beyond, weights, lam)
    return (beyond / _spread(rows, lower).sqrt()).nan_to_num(0)


def enclosing_factor(rows: Tensor, center: Tensor, thresholds: Tensor | float = 1) -> Tensor:
    """The Cholesky factor of about the least ellipsoid around the points a/(a·center − b).

    Leading axes of `center` hold several.
    """
    (n, d), scales = rows.shape, 1 / (center @ rows.T - thresholds).square().clamp(min=1e-24)
    count = min(n, max(CANDIDATES * d, 200))
    lower, chosen = _factor(rows, scales / n), scales[..., :0].long()
    for _ in range(ROUNDS if n > count else 1):
        reach = (_spread(rows, lower) * scales).scatter(-1, chosen, -1)
        chosen = torch.cat([chosen, reach.topk(count - chosen.shape[-1]).indices], -1)
        some = rows[chosen] * scales.gather(-1, chosen).sqrt()[..., None]
        shares = torch.ones_like(some[..., 0])
        for _ in range(STEPS):
            lower = _factor(some, shares / shares.sum(-1, keepdim=True))
            shares = shares * _spread(some, lower)
        chosen = chosen.gather(-1, shares.topk(count // 2).indices)
    return lower


def best_shrink(fence: Fence, beta: Tensor) -> Tensor:
    """The θ that brings θβ nearest to the fence's centre."""
    seen, target = (
        (vector[..., None, :] @ fence.factor)[..., 0, :] for vector in (beta, fence.center)
    )
    return ((seen * target).sum(-1) / seen.square().sum(-1)).nan_to_num(1)


def _curvature(rows: Tensor, beyond: Tensor, weights: Tensor, lam: float) -> Tensor:
    matrix = (rows.T * (weights * (-beyond.square()).exp())) @ rows
    matrix.diagonal().add_(lam).mul_(1 + RIDGE)
    return torch.linalg.cholesky_ex(matrix).L


def _factor(points: Tensor, shares: Tensor) -> Tensor:
    matrix = (points.mT * shares[..., None, :]) @ points
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += RIDGE * (diagonal + RIDGE * diagonal.amax(-1, keepdim=True))
    return torch.linalg.cholesky_ex(matrix).L


def _spread(points: Tensor, lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, points.mT, upper=False).square().sum(-2)
