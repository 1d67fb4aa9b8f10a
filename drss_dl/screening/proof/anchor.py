"""The one solved problem from which every rule starts, in the notation of docs/proofs/."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, lengths, rounding, shortfall_errors
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.factors import Groups, groups_of
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.proposals import feasible_dual, finite
from drss_dl.screening.proof.seal import Sealed, sealed_property
from drss_dl.shifts import Shift, restrict
from drss_dl.shifts.base import Ellipsoid
from drss_dl.shifts.doubling import doubled
from drss_dl.svm.losses import Loss


@dataclass(frozen=True, eq=False)
class Anchor(Sealed):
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
    problem: int = 0  # its number in the task
    thresholds: Tensor = None  # type: ignore[assignment]  # (n,) b, which are all 1 by default
    claim: str = field(init=False, default="")  # the name of the claim that its terms come from

    def __post_init__(self) -> None:
        n, d = self.features.shape
        with torch.inference_mode(False):
            if self.thresholds is None:
                vars(self)["thresholds"] = torch.ones_like(self.nominal)
            vars(self).update(
                beta=finite(self.beta, d), dual=feasible_dual(self.dual, self.loss, n)
            )
        self._seal("features", "signs", "nominal", "shift", "lam", "beta", "dual", "thresholds")

    def shift_of(self, which: Tensor) -> Shift:
        """The shift, seen on these samples alone."""
        return restrict(self.shift, self.nominal, which)

    @sealed_property
    def rows(self) -> Tensor:
        """A, whose rows are a_i = y_i (x_i, 1)."""
        return self.features * self.signs[:, None]

    @sealed_property
    def rounding(self) -> float:
        return rounding(sum(self.rows.shape))

    @sealed_property
    def center(self) -> Tensor:
        return self.shift.center(self.nominal)

    @sealed_property
    def high(self) -> Tensor:
        return self.shift.bounds(self.nominal)[1]

    @sealed_property
    def norms(self) -> Tensor:
        return lengths(self.rows)

    @sealed_property
    def groups(self) -> Groups | None:
        return groups_of(self.shift, self.nominal)

    @sealed_property
    def margins(self) -> Tensor:
        """Each is 1 less the row's shortfall."""
        return self.rows @ self.beta + (1 - self.thresholds)

    @sealed_property
    def unit(self) -> Tensor:
        """At least 1, and the size of each threshold."""
        return self.thresholds.abs().max().clamp(min=1)

    @sealed_property
    def threshold_error(self) -> Tensor:
        """What a threshold other than 1 adds to the rounding of a margin."""
        return 2 * rounding(len(self.beta)) * (1 - self.thresholds).abs()

    @sealed_property
    def margin_error(self) -> Tensor:
        return shortfall_errors(self.rows, self.beta) + self.threshold_error

    @sealed_property
    def slack(self) -> Tensor:
        """How far the true margins may be from those of `rows`."""
        return kernel_slack(self.norms, self.kernel_error, self.high, self.lam, self.loss)

    @sealed_property
    def floor(self) -> Tensor:
        """The margin that a removable sample must be proven to stay above."""
        return 1 + CLEARANCE + self.slack

    @sealed_property
    def spare(self) -> Tensor:
        """A sample is removable if its margin is proven to fall by less than this."""
        return self.margins - self.margin_error - self.floor

    @sealed_property
    def side(self) -> Tensor:
        """1 for a sample that is outside the margin here, and −1 for the others."""
        return (self.margins > 1).double() * 2 - 1

    def outward(self, samples: Tensor) -> Tensor:
        """Their rows, each turned so that its product with β grows away from the margin."""
        return self.rows[samples] * self.side[samples, None]

    @sealed_property
    def level(self) -> Tensor:
        """A sample keeps to its side if that product is proven to stay above this."""
        return self.side * self.thresholds + CLEARANCE + self.slack + self.threshold_error

    @sealed_property
    def room(self) -> Tensor:
        """Or if its margin is proven to move toward 1 by less than this."""
        return self.side * self.margins - self.margin_error - (self.side + CLEARANCE + self.slack)

    @sealed_property
    def sides(self) -> Tensor:
        """Where to find that move, in a list of all falls and then all rises."""
        n = len(self.rows)
        return torch.arange(n, device=self.rows.device) + n * (self.side < 0)

    @sealed_property
    def scaled_rows(self) -> Tensor:
        """Z = diag(α) A."""
        return self.dual[:, None] * self.rows

    @sealed_property
    def mismatch(self) -> Tensor:
        """An upper bound on e_i, each sample's share of the duality gap per unit of weight."""
        shortfall, error = 1 - self.margins, self.margin_error
        below, above = (self.loss.gap(shortfall + step, self.dual) for step in (-error, error))
        return below.maximum(above) * (1 + self.rounding)  # e is convex in the margin

    @sealed_property
    def residual(self) -> Tensor:
        """Zᵀ center − λβ."""
        return self.center @ self.scaled_rows - self.lam * self.beta

    @sealed_property
    def residual_error(self) -> Tensor:
        """A bound on the rounding error in the norm of Zᵀw − λβ, for any covered w."""
        mass = (self.high * self.dual) @ self.norms
        return self.rounding * (mass + self.lam * self.beta.norm())

    @sealed_property
    def image(self) -> Ellipsoid:
        return self.shift.image(self.nominal, self.scaled_rows)


@dataclass(frozen=True, eq=False)
class Anchors(Sequence[Anchor]):
    """Each problem's anchor, made afresh on each use, since it comes to hold large values."""

    claim: Claim
    beta: Tensor  # (P, d)
    dual: Tensor  # (K, n)

    @property
    def features(self) -> Tensor:
        assert self.claim.features is not None
        return self.claim.features

    def __len__(self) -> int:
        return len(self.claim.layout)

    def __getitem__(self, number: int) -> Anchor:  # type: ignore[override]
        beta = self.beta[number]  # past the end, this raises the IndexError that ends a loop
        claim = self.claim
        members, signs, slots = binary = claim.layout.problem(number)
        rows, dual = claim.layout.rows(self.features, binary), self.dual[slots, members]
        if (thresholds := claim.thresholds) is None:
            shift = restrict(claim.shift, claim.nominal, members)
        else:
            shift, thresholds = doubled(claim.shift, claim.nominal), thresholds.clone()
        weights = claim.nominal[members], shift
        terms: tuple[Any, ...] = (
            claim.lam,
            claim.loss,
            beta,
            dual,
            claim.kernel_error,
            number,
            thresholds,
        )
        vars(anchor := Anchor(rows, signs.clone(), *weights, *terms))["claim"] = claim.name
        return anchor
