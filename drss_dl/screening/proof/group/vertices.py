"""Proposed solutions at the cells' vertices, and the gaps between them: docs/proofs/group.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding, shortfall_errors
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.curvature import Slope
from drss_dl.screening.proof.proposals import feasible_dual, finite

BATCH_BYTES = 2**22


class Solved(NamedTuple):
    """What is kept of each vertex: nothing that grows with n."""

    factors: Tensor  # (V, G)
    beta: Tensor  # (V, d)
    losses: Tensor  # (V, G) at least each group's loss at β, under the nominal weights
    dual_value: Tensor  # (V,) at most the dual objective
    dual_beta: Tensor  # (V, d) Aᵀ(wα)/λ ...
    dual_beta_error: Tensor  # (V,) ... up to this distance


class Vertices:
    def __init__(self, anchor: Anchor, basis: Tensor) -> None:
        self.anchor, self._basis = anchor, basis
        self.numbers: dict[Vertex, int] = {}
        self._parts: list[Solved] = []

    @property
    def solved(self) -> Solved:
        if len(self._parts) > 1:
            self._parts = [Solved(*map(torch.cat, zip(*self._parts, strict=True)))]
        return self._parts[0]

    def weights(self, factors: Tensor) -> Tensor:
        return factors @ self._basis

    def add(self, vertices: list[Vertex], beta: Tensor, dual: Tensor) -> None:
        """Take any β and any α for each vertex."""
        anchor, loss, lam = self.anchor, self.anchor.loss, self.anchor.lam
        n, d = anchor.rows.shape
        beta, dual = finite(beta, len(vertices), d), feasible_dual(dual, loss, len(vertices), n)
        factors = anchor.rows.new_tensor(vertices)
        most_shortfall = anchor.thresholds - beta @ anchor.rows.T
        most_shortfall += shortfall_errors(anchor.rows, beta).add_(anchor.threshold_error)
        mass = self.weights(factors) * dual
        dual_beta, sums = mass @ anchor.rows / lam, mass @ dual_terms(anchor)
        value, error = dual_values(anchor, dual_beta, sums, (mass * dual).sum(1))
        by_group = loss.value(most_shortfall) @ self._basis.T
        first = sum(len(part.beta) for part in self._parts)
        self.take(Solved(factors, beta, by_group, value, dual_beta, error))
        self.numbers |= {vertex: first + place for place, vertex in enumerate(vertices)}

    def take(self, solved: Solved) -> None:
        """For the checker's own use: these values are trusted."""
        self._parts.append(solved)

    def radii(self, corners: Tensor) -> Tensor:
        """For each cell, how far an optimum can be from a mixture of its vertices' midpoints."""
        anchor, solved = self.anchor, self.solved
        parts = batch_slices(len(corners), corners.shape[1] * len(anchor.beta), BATCH_BYTES)
        gaps = torch.cat([greatest_mixture(self.ball_gaps(corners[part])) for part in parts])
        sizes = solved.beta.norm(dim=1) + solved.dual_beta.norm(dim=1)
        error = (solved.dual_beta_error + rounding(len(anchor.beta)) * sizes)[corners].amax(1)
        radii = (gaps / anchor.lam).sqrt() * (1 + anchor.rounding) + error
        return radii.nan_to_num(torch.inf, torch.inf)

    def body(self, corners: Tensor) -> Body:
        """A ball at each vertex, with the greatest radius of the cells that meet there."""
        solved, each = self.solved, self.radii(corners).repeat_interleave(corners.shape[1])
        radii = torch.zeros_like(solved.dual_value)
        radii.scatter_reduce_(0, corners.flatten(), each, "amax")
        middle = (solved.beta + solved.dual_beta) / 2
        return Body.around(middle, radii, allowance=self.anchor.rounding)

    def pair_gaps(self, corners: Tensor) -> Tensor:
        """From (cells, K) numbers of vertices to (cells, K, K) bounds on (E_kl + E_lk)/2."""
        anchor, solved = self.anchor, self.solved
        beta = solved.beta[corners]
        primal = solved.factors[corners] @ solved.losses[corners].mT
        primal = primal + anchor.lam / 2 * beta.square().sum(2)[:, None]
        gaps = primal * (1 + anchor.rounding) - solved.dual_value[corners][..., None]
        return ((gaps + gaps.mT) / 2 - anchor.lam / 4 * _least_distances(beta).square()).relu()

    def cell_gaps(self, corners: Tensor) -> Tensor:
        """G, for each cell."""
        return greatest_mixture(self.pair_gaps(corners))

    def ball_gaps(self, corners: Tensor) -> Tensor:
        """The same as `pair_gaps`, for the F_kl."""
        error = self.solved.dual_beta_error[corners]
        apart = _least_distances(self.solved.dual_beta[corners]) - error[:, None] - error[..., None]
        return (self.pair_gaps(corners) - self.anchor.lam / 4 * apart.relu().square()).relu()

    def slope(self, numbers: Tensor, samples: Tensor) -> Slope:
        """The objective's tangent at these vertices, with the part that `samples` play in it."""
        anchor, loss, samples = self.anchor, self.anchor.loss, samples % len(self.anchor.rows)
        distinct, place = numbers.unique(return_inverse=True)
        beta, weights = self.solved.beta[distinct], self.weights(self.solved.factors[distinct])
        shortfall = anchor.thresholds - beta @ anchor.rows.T
        dual = loss.best_dual(shortfall)
        mass = weights * dual
        value = (weights * loss.value(shortfall)).sum(1) + anchor.lam / 2 * beta.square().sum(1)
        gradient, own = anchor.lam * beta - mass @ anchor.rows, (place[:, None], samples)
        size = (mass @ anchor.norms)[place]
        return Slope(beta[place], value[place], gradient[place], dual[own], weights[own], size)


def dual_terms(anchor: Anchor) -> Tensor:
    """(n, 3): each row's ‖a‖, b and |b|."""
    return torch.stack([anchor.norms, anchor.thresholds, anchor.thresholds.abs()], dim=1)


def dual_values(
    anchor: Anchor, dual_beta: Tensor, sums: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """At most D, and the error of `dual_beta`, from the sums of u·`dual_terms` and u²/w."""
    pull, gain, size = sums.T
    error = anchor.rounding * pull / anchor.lam
    lost = anchor.lam / 2 * (dual_beta.norm(dim=1) + error).square()
    lost = lost + anchor.loss.dual_curvature / 2 * damping
    return gain - anchor.rounding * size - lost * (1 + anchor.rounding), error


def greatest_mixture(gaps: Tensor) -> Tensor:
    """A bound on Σ θ_k θ_l gap_kl in each cell, from (cells, K, K) gaps that are at least zero."""
    bounds = gaps[:, None]
    while bounds.shape[-1] > 1:  # the first axis that is left halves the corners
        (low, up), (down, high) = (half.chunk(2, dim=3) for half in bounds.chunk(2, dim=2))
        cross = (up + down) / 2
        bounds = torch.cat([low, (low + cross) / 2, (cross + high) / 2, high], dim=1)
    return bounds.amax((1, 2, 3)) * (1 + rounding(gaps.shape[1]))


def _least_distances(points: Tensor) -> Tensor:
    """From (cells, K, d) to (cells, K, K). They come from differences, so nothing cancels."""
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    return distances * (1 - rounding(points.shape[2]))
