"""Choosing the parabolas that give a vertex's level set a small ellipsoid."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.group.curvature import Curvature

STEPS = 8
SETTLING = 2  # the last steps leave the shares alone, so that the reach can settle
ROOM = 1.15
BAND = 0.5  # the hinge is smoothed over at most this many 1/d of the reach


class Near(NamedTuple):
    """The k samples nearest to the margin, at each of B vertices."""

    samples: Tensor  # (B, k)
    shortfall: Tensor
    dual: Tensor
    weights: Tensor


def curvature_work(near: int, width: int) -> float:
    """About how many multiply-adds one level set costs."""
    span = min(near, width)
    return STEPS * (near * (4 * span**2 + 1500) + 4 * span**3) + 8 * (near + width) * width**2


def propose_curvature(anchor: Anchor, near: Near, depth: Tensor) -> Curvature:
    """Shrink the reach, from about that of the ball, until it reproduces itself.

    A hinge's parabola has slope 1/2, and would tilt the function if those slopes did not cancel.
    So the shares follow the dual variables of a smoothed problem, which is solved along the way.
    """
    loss, (_, t, dual, weights), d = anchor.loss, near, len(anchor.beta)
    rows, depth = anchor.rows[near.samples], depth[:, None] + 1e-200
    if rows.shape[1] < d:  # the same inner products, in fewer columns
        gram = rows @ rows.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9)
        rows = torch.linalg.cholesky_ex(gram).L
    identity = torch.eye(rows.shape[2], dtype=rows.dtype, device=rows.device)
    reach = anchor.norms[near.samples] * (2 * depth / anchor.lam).sqrt()
    reach, tilt = reach.minimum(reach.sqrt()), dual.logit(1e-3).where((dual - 0.5).abs() < 0.499, 0)
    share, tangent, band = torch.ones_like(t), dual, torch.full_like(depth, BAND / d)
    for step in range(STEPS):
        parabola, width = loss.parabola(t, -reach, reach), reach * band
        if not loss.dual_curvature and step < STEPS - SETTLING:
            smoothed = (t / width + tilt).sigmoid()
            share, tangent = 2 * smoothed.minimum(1 - smoothed), smoothed.round()
            share = share.where(share > 1e-4, 0)
        linear = weights * (share * parabola.linear - (1 - share) * tangent + dual)
        lost = loss.value(t) - share * parabola.constant - (1 - share) * tangent * t
        matrix = (rows.mT * (weights * share * parabola.quadratic)[:, None]) @ rows
        lower = torch.linalg.cholesky_ex(matrix + anchor.lam / 2 * identity).L
        if rows.shape[1] > 2 * d:
            whitened = torch.linalg.solve_triangular(lower, identity, upper=False) @ rows.mT
        else:
            whitened = torch.linalg.solve_triangular(lower, rows.mT, upper=False)
        offset = linear[:, None] @ whitened.mT / 2
        lost = (weights * lost).sum(1, keepdim=True)
        squared = depth + lost + offset.square().sum(2)
        # Smoothing is worth about as much again as the depth.
        band = (band * (depth / (lost.relu() + 1e-200)).sqrt().clamp(0.4, 1.5)).clamp(max=BAND / d)
        middle = (offset @ whitened)[:, 0]
        tilt = tilt + (2 * middle / reach).clamp(-2, 2)
        needed = middle.abs() + (squared * whitened.square().sum(1)).sqrt()
        if step < STEPS - 1:
            reach = ROOM * needed + 1e-9
    return Curvature(near.samples, reach.maximum(ROOM * needed), share, tangent)
