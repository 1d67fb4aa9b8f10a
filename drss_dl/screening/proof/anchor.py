"""The one solved problem from which every rule starts, in the notation of docs/proofs/."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from drss_dl._support.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.proposals import feasible_dual, finite
from drss_dl.shifts import Shift, restrict
from drss_dl.shifts.base import Ellipsoid
from drss_dl.svm.losses import Loss


@dataclass(frozen=True, eq=False)
class Anchor:
    """A two-class problem, a set of weights, and any β and α.

    No rule assumes that β and α are optimal: a poor pair only proves less.
    """

    features: Tensor  # (n, d); the last column is all ones
    signs: Tensor  # (n,)
    nominal: Tensor  # (n,)
    shift: Shift
    lam: float
    loss: Loss
    beta: Tensor  # (d,)
    dual: Tensor  # (n,)
    kernel_error: float = 0.0  # a bound on the error of the features' Gram matrix

    def __post_init__(self) -> None:
        n, d = self.features.shape
        object.__setattr__(self, "beta", finite(self.beta, d))
        object.__setattr__(self, "dual", feasible_dual(self.dual, self.loss, n))

    def shift_of(self, which: Tensor) -> Shift:
        """The shift, seen on these samples alone."""
        return restrict(self.shift, self.nominal, which)

    @cached_property
    def rows(self) -> Tensor:
        """A, whose rows are a_i = y_i (x_i, 1)."""
        return self.features * self.signs[:, None]

    @cached_property
    def rounding(self) -> float:
        return rounding(sum(self.rows.shape))

    @cached_property
    def center(self) -> Tensor:
        return self.shift.center(self.nominal)

    @cached_property
    def high(self) -> Tensor:
        return self.shift.bounds(self.nominal)[1]

    @cached_property
    def norms(self) -> Tensor:
        return self.rows.norm(dim=1) * (1 + self.rounding)

    @cached_property
    def margins(self) -> Tensor:
        return self.rows @ self.beta

    @cached_property
    def margin_error(self) -> Tensor:
        return self.margin_errors(self.beta)

    def margin_errors(self, beta: Tensor) -> Tensor:
        """A bound on the rounding in each computed margin, from (..., d) to (..., n)."""
        return rounding(len(self.beta)) * (beta.abs() @ self.rows.abs().T + 1)

    @cached_property
    def slack(self) -> Tensor:
        """How far the true margins may be from those of `rows`."""
        return kernel_slack(self.norms, self.kernel_error, self.high, self.lam, self.loss)

    @cached_property
    def floor(self) -> Tensor:
        """The margin that a removable sample must be proven to stay above."""
        return 1 + CLEARANCE + self.slack

    @cached_property
    def spare(self) -> Tensor:
        """A sample is removable if its margin is proven to fall by less than this."""
        return self.margins - self.margin_error - self.floor

    @cached_property
    def scaled_rows(self) -> Tensor:
        """Z = diag(α) A."""
        return self.dual[:, None] * self.rows

    @cached_property
    def mismatch(self) -> Tensor:
        """An upper bound on e_i, each sample's share of the duality gap per unit of weight."""
        shortfall, error = 1 - self.margins, self.margin_error
        below, above = (self.loss.gap(shortfall + step, self.dual) for step in (-error, error))
        return below.maximum(above) * (1 + self.rounding)  # e is convex in the margin

    @cached_property
    def residual(self) -> Tensor:
        """Zᵀ center − λβ."""
        return self.center @ self.scaled_rows - self.lam * self.beta

    @cached_property
    def residual_error(self) -> Tensor:
        """A bound on the rounding error in the norm of Zᵀw − λβ, for any covered w."""
        mass = (self.high * self.dual) @ self.norms
        return self.rounding * (mass + self.lam * self.beta.norm())

    @cached_property
    def image(self) -> Ellipsoid:
        return self.shift.image(self.nominal, self.scaled_rows)
