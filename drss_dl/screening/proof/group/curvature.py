"""An ellipsoid around a low level set of the SVM's objective: docs/proofs/group.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.proposals import feasible_dual, finite, first_mentions, shares


class Curvature(NamedTuple):
    """For each of B level sets, k samples whose loss gives way to a parabola and a tangent."""

    samples: Tensor  # (B, k) their numbers
    reach: Tensor  # (B, k) a guess at the most that their margins move
    share: Tensor  # (B, k) of the parabola
    dual: Tensor  # (B, k) the slope of the tangent


class Slope(NamedTuple):
    """The objective at each β, and its gradient if every sample takes its `best_dual`."""

    beta: Tensor  # (B, d)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, d)
    dual: Tensor  # (B, k) the `best_dual` that the proposed samples took
    weights: Tensor  # (B, k) theirs
    mass: Tensor  # (B,) Σ w_i α_i ‖a_i‖, which scales the rounding of both


class Ellipsoids(NamedTuple):
    """The points center + factor·ξ with ‖ξ‖ ≤ 1, up to a distance of `error`."""

    center: Tensor  # (B, d)
    factor: Tensor  # (B, d, d)
    error: Tensor  # (B,) NaN or infinite where nothing is proven

    @classmethod
    def at(cls, points: Tensor) -> "Ellipsoids":
        return cls(points, points.new_zeros(*points.shape, 0), points.new_zeros(len(points)))

    def least(self, rows: Tensor) -> Tensor:
        """(B, m): a lower bound on each row's product with the points, from (m, d) or (B, m, d)."""
        middle = (rows @ self.center[..., None])[..., 0]
        spread = (rows @ self.factor).norm(dim=-1)
        return middle - spread - rows.norm(dim=-1) * self.error[:, None]


def level_ellipsoids(anchor: Anchor, at: Slope, top: Tensor, proposal: Curvature) -> Ellipsoids:
    """Around each level set P ≤ top, which must hold its own β."""
    loss, (count, k), d = anchor.loss, proposal.samples.shape, len(anchor.beta)
    samples = proposal.samples % len(anchor.rows)
    rows, norms, weights = anchor.rows[samples], anchor.norms[samples], at.weights
    weights = weights * first_mentions(samples)
    t = anchor.thresholds[samples] - (rows @ at.beta[..., None])[..., 0]
    length = at.beta.norm(dim=1)
    reach = finite(proposal.reach, count, k).abs()
    limit = reach + rounding(d) * (norms * length[:, None] + anchor.unit)
    share, dual = shares(proposal.share, count, k), feasible_dual(proposal.dual, loss, count, k)
    parabola = loss.parabola(t, -limit, limit)

    def tangent(slope: Tensor) -> Tensor:
        return slope * (t - loss.dual_curvature / 2 * slope)

    # What changes when these samples' tangents are replaced.
    constant = share * parabola.constant + (1 - share) * tangent(dual) - tangent(at.dual)
    linear = share * parabola.linear - (1 - share) * dual + at.dual
    curvature = weights * share * parabola.quadratic
    gradient = at.gradient + ((weights * linear)[:, None] @ rows)[:, 0]

    # The level set lies within ΔᵀQΔ + gradient·Δ ≤ depth.
    steepest = parabola.linear.abs() + dual + at.dual
    pull = at.mass + (weights * steepest * norms).sum(1) + anchor.lam * length
    size = (
        pull * (length + anchor.unit) + (weights * steepest.square()).sum(1) + top.abs() + at.value
    )
    depth = top - at.value - (weights * constant).sum(1) + anchor.rounding * size
    trace = anchor.lam * d + (curvature * norms.square()).sum(1)
    floor = anchor.lam / 2 - rounding(k + d) * trace  # of Q's eigenvalues, despite all rounding
    identity = torch.eye(d, dtype=rows.dtype, device=rows.device)
    lower, failed = torch.linalg.cholesky_ex(
        (rows.mT * curvature[:, None]) @ rows + floor[:, None, None] * identity
    )
    inverse = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False).mT
    offset = (gradient[:, None] @ inverse)[:, 0] / 2
    root = inverse.norm(dim=(1, 2))  # at least the norm of Q^(−1/2)
    relative, blur = rounding(d * d) * root * trace.sqrt(), anchor.rounding * pull * root
    radius = (depth.relu() + (offset.norm(dim=1) * (1 + relative) + blur).square()).sqrt()
    error = root * (4 * relative * radius + blur)
    moves = Ellipsoids(
        -(inverse @ offset[..., None])[..., 0], inverse * radius[:, None, None], error
    )

    inside = (moves.least(rows) > -reach) & (moves.least(-rows) > -reach)
    proven = (inside | (share == 0)).all(1) & (failed == 0) & (relative < 1 / 4)
    error = (error + rounding(d) * length).where(proven, torch.inf)
    return Ellipsoids(at.beta + moves.center, moves.factor, error)
