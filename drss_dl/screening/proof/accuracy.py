"""How far a solver's coefficients can be from the optimum: docs/proofs/assurance.md."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from drss_dl.arithmetic.rounding import TINY, rounding
from drss_dl.screening.proof.proposals import feasible_dual
from drss_dl.svm.losses import Loss

SCORE_TOLERANCE = 1e-3  # where the margin is 1
COEFFICIENT_TOLERANCE = 1e-2  # of their norm
STRETCH = 1 + 1e-11  # lifts the margins at 1 clear of their own rounding


@dataclass(frozen=True, eq=False)
class Candidate:
    """A two-class problem, with any β and α."""

    rows: Tensor  # (n, d), signed
    weights: Tensor
    lam: float
    loss: Loss
    beta: Tensor
    dual: Tensor
    row_errors: Tensor | None = None  # (n,) of rows that are means, as in `Averages`
    drift: float = 0.0  # how far the optimum that is wanted may lie from this problem's
    thresholds: Tensor | None = None  # (n,), unless all are 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "dual", feasible_dual(self.dual, self.loss, len(self.rows)))

    def is_accurate(self, reported: Tensor, overshoot: Tensor | None = None) -> bool:
        """Whether the `reported` coefficients are proven to be within both tolerances.

        `overshoot` is how far each weight lies from one that the certificate covers.
        """
        return any(
            candidate._proves(reported, overshoot)
            for candidate in (self, replace(self, beta=self.beta * STRETCH))
        )

    @cached_property
    def gap(self) -> Tensor:
        """At least the objective's excess over its minimum."""
        n, d = self.rows.shape
        ends = (self.loss.gap(self._shortfall + s * self._margin_error, self.dual) for s in (-1, 1))
        mismatch = self.weights @ torch.maximum(*ends)  # each term is convex in the margin
        mass = self.weights * self.dual
        residual = _product(self.rows.T, mass) - self.lam * self.beta
        error = _product_rounding(n) * (mass @ self._norms + self.lam * self.beta.norm())
        if self.row_errors is not None:
            mismatch, error = mismatch * (1 + self.row_errors.max()), error + mass @ self.row_errors
        total = mismatch + (residual.norm() + error).square() / (2 * self.lam)
        return (total * (1 + rounding(n + d)) + TINY).nan_to_num(torch.inf, torch.inf)

    @cached_property
    def radius(self) -> Tensor:
        """At least ‖β* − β‖."""
        return (2 * self.gap / self.lam).sqrt()

    def _proves(self, reported: Tensor, overshoot: Tensor | None) -> bool:
        offset = reported - self.beta
        drift = self.drift + (0.0 if overshoot is None else self._drift(overshoot))
        scale = self.beta.norm().maximum(1 / self._norms.max())
        if not self.radius + offset.norm() + drift <= COEFFICIENT_TOLERANCE * scale:
            return False
        moved = (self.rows @ offset).abs() + self._margin_error
        room = SCORE_TOLERANCE - moved - self._norms * (drift + self._allowance * offset.norm())
        return bool((self._norms * self.radius <= room).all() or (self._pinned() <= room).all())

    def _pinned(self) -> Tensor:
        """A bound on each |a·(β* − β)| that also uses the rows whose α pins their margin."""
        if self.loss.dual_is_capped:
            scales = self.weights * self.dual.minimum(1 - self.dual) / self.gap.sqrt()
            miss = self._shortfall.abs()
        else:
            scales = self.weights.sqrt() * (self.weights * self.dual.square() > 8 * self.gap)
            miss = (self._shortfall - self.dual / 2).abs()
        scales = scales if self.row_errors is None else scales * (self.row_errors == 0)
        identity = torch.eye(len(self.beta), dtype=scales.dtype, device=scales.device)
        stacked = torch.cat([self.lam**0.5 * identity, scales[:, None] * self.rows])
        factor, allowance = torch.linalg.qr(stacked, mode="r").R, rounding(stacked.numel())
        length = (2 * self.gap).sqrt() + (scales * (miss + self._margin_error)).norm()
        length = length + allowance * stacked.norm() * self.radius  # at least ‖factor·(β* − β)‖
        along = torch.linalg.solve_triangular(factor, self.rows, upper=True, left=False)
        size = (along.abs() @ factor.abs()).norm(dim=1) + self._norms
        rest = (self.rows - along @ factor).norm(dim=1) + self._allowance * size
        bound = (along.norm(dim=1) * length + rest * self.radius) * (1 + allowance)
        return bound.fmin(self._norms * self.radius)

    def _drift(self, overshoot: Tensor) -> Tensor:
        """How far the optimum can move on the way to the covered weights, and back again."""
        reach = self.radius
        for _ in range(2):
            shortfall = self._shortfall + self._margin_error + self._norms * reach
            pull = overshoot @ (self.loss.best_dual(shortfall) * self._norms)
            reach = reach + pull / self.lam * (1 + rounding(len(overshoot)))
        return reach - self.radius

    @cached_property
    def _allowance(self) -> float:
        return rounding(len(self.beta))

    @cached_property
    def _norms(self) -> Tensor:
        return self.rows.norm(dim=1) * (1 + self._allowance)

    @cached_property
    def _shortfall(self) -> Tensor:
        return (1 if self.thresholds is None else self.thresholds) - _product(self.rows, self.beta)

    @cached_property
    def _margin_error(self) -> Tensor:
        unit = 1 if self.thresholds is None else self.thresholds.abs()
        error = _product_rounding(len(self.beta)) * (self.rows.abs() @ self.beta.abs() + unit)
        # A mean's threshold is a mean too.
        length = self.beta.norm() + (self.thresholds is not None)
        return error if self.row_errors is None else error + self.row_errors * length


def _product(matrix: Tensor, vector: Tensor) -> Tensor:
    """Summed in two stages of √k terms each, which has a far smaller bound on its rounding."""
    size = math.isqrt(len(vector)) + 1
    terms = pad(matrix * vector, (0, -len(vector) % size))
    return terms.unflatten(-1, (-1, size)).sum(-1).sum(-1)


def _product_rounding(terms: int) -> float:
    return rounding(2 * math.isqrt(terms) + 2)
