"""Whether a refit is "certified", "checked" or "unproven": docs/proofs/assurance.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.inputs import moved_fields
from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.accuracy import Candidate
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.guard import Guard, ShrinkSearch
from drss_dl.screening.proof.optima import Enclosed
from drss_dl.screening.proof.proposals import finite
from drss_dl.screening.proof.scan import premises_hold
from drss_dl.shifts import KnownChange, Shift, restrict
from drss_dl.shifts.base import overridden
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import Loss


@dataclass(frozen=True, eq=False)
class Fit:
    """What a solver proposes for all the two-class problems of a set of samples."""

    features: Tensor  # (n, d)
    layout: ClassLayout
    weights: Tensor  # (n,)
    lam: float
    loss: Loss
    beta: Tensor  # (P, d)
    dual: Tensor  # (K, n)
    reported: Tensor  # (P, d): the model that the user gets, which may differ a little from β
    row_errors: Tensor | None = None  # (n,) and the next, as in `Candidate`
    drift: float = 0.0

    def is_accurate(self, overshoot: Tensor | None = None) -> bool:
        return all(
            candidate.is_accurate(reported, None if overshoot is None else overshoot[members])
            for (members, candidate), reported in zip(self._problems(), self.reported, strict=True)
        )

    def gap(self) -> float:
        return sum(candidate.gap.item() for _, candidate in self._problems())

    def optima(self) -> list[Enclosed]:
        """For a scan: a ball around each β that holds the optimum, as its premise."""
        balls = (Body.around(own.beta, own.radius) for _, own in self._problems())
        return [
            Enclosed(number, ball.centers[0], (), (), [ball], ())
            for number, ball in enumerate(balls)
        ]

    def _problems(self) -> Iterator[tuple[Tensor, Candidate]]:
        for number in range(len(self.layout)):
            members, signs, slots = self.layout.problem(number)
            terms = self.weights[members], self.lam, self.loss
            rows, dual = self.features[members] * signs[:, None], self.dual[slots, members]
            errors = None if self.row_errors is None else self.row_errors[members]
            beta, thresholds = self.beta[number], self.layout.thresholds
            yield members, Candidate(rows, *terms, beta, dual, errors, self.drift, thresholds)


class Terms(NamedTuple):
    """What a certificate promised, for the kept samples."""

    shift: Shift | None  # None once samples have been added
    lam: float
    nominal: Tensor
    needed: Tensor  # bool
    factors: Tensor | None = None  # proposed, as those of the groups that give the weights

    def why_not_covered(self, weights: Tensor, lam: float) -> str:
        """Empty if these weights are covered, or outside by no more than rounding."""
        if self.shift is None or len(weights) != len(self.nominal):
            return "The certificate does not cover corrected, forgotten or added samples."
        if lam != self.lam:
            return f"The kept set is certified for λ = {self.lam:g} alone, not {lam:g}."
        why_outside = overridden(self._shift(weights), "why_outside")
        if beyond := why_outside(self.nominal[self.needed], weights[self.needed]):
            return (
                f"The certificate does not cover these weights. For the kept samples, {beyond}. "
                f"It holds only if {self.shift.describe()}."
            )
        return ""

    def assure(self, fit: Fit) -> "Assurance":
        return CERTIFIED if self.certifies(fit) else UNPROVEN

    def certifies(self, fit: Fit) -> bool:
        """Whether this is the full data's model, whatever the samples not needed may weigh."""
        weights = fit.weights.to(self.nominal.device)
        if self.why_not_covered(weights, fit.lam):
            return False
        own = weights[self.needed]
        covered = self._shift(weights).nearest(self.nominal[self.needed], own)
        overshoot = torch.zeros_like(weights).masked_scatter(self.needed, (own - covered).abs())
        return fit.is_accurate(overshoot.to(fit.weights.device))

    def _shift(self, weights: Tensor) -> Shift:
        """On the needed samples. Its one member at `factors` serves, if that has these weights."""
        assert self.shift is not None
        shift = restrict(self.shift, self.nominal, self.needed.nonzero()[:, 0])
        if self.factors is not None and (groups := plain_groups(shift)) is not None:
            factors = finite(self.factors, len(groups.low)).clamp(groups.low, groups.high)
            member = KnownChange(groups.multipliers(factors) * self.nominal[self.needed])
            if not member.why_outside(self.nominal[self.needed], weights[self.needed]):
                return member
        return shift


class Deleted(NamedTuple):
    """What is known of the samples that are gone."""

    guards: Sequence[Guard]
    all_guarded: bool
    heaviest: float  # at least the weight of each
    positions: Tensor
    weigh_evenly: bool = True  # within each merged set, or no bound on the excess holds


class Assurance(NamedTuple):
    assurance: str
    excess: float = 0.0  # if unproven: the most by which the objective exceeds the full data's
    restore: Tensor | None = None  # and the deleted samples that may matter

    @property
    def is_proven(self) -> bool:
        return self.assurance != "unproven"

    def as_checked(self) -> "Assurance":
        """The weaker word for the same proof."""
        return CHECKED if self.is_proven else self


CERTIFIED, CHECKED = Assurance("certified"), Assurance("checked")
UNPROVEN = Assurance("unproven", math.inf)


def assure_whole(fit: Fit) -> Assurance:
    """For a fit that has seen every sample."""
    if fit.is_accurate():
        return CERTIFIED
    return Assurance("unproven", fit.gap(), fit.layout.targets.new_zeros(0).cpu())


def assure_by_scan(fit: Fit, margins: Tensor, held: Tensor, is_nominal: bool = False) -> Assurance:
    """For a fit of the `held` samples. `margins` bound those of all samples over `fit.optima()`."""
    proven = CERTIFIED if is_nominal else CHECKED
    return proven if premises_hold(margins, held) and fit.is_accurate() else UNPROVEN


def assure_by_guards(fit: Fit, deleted: Deleted, shrink: ShrinkSearch) -> Assurance:
    if not (deleted.all_guarded and deleted.weigh_evenly):
        return Assurance("unproven", math.inf, deleted.positions)
    findings = [
        moved_fields(guard, fit.beta.device).check(fit.beta, fit.loss, shrink)
        for guard in deleted.guards
    ]
    if all(finding.holds for finding in findings) and fit.is_accurate():
        return CHECKED
    listed = [finding.doubtful for finding in findings if finding.doubtful is not None]
    restore = deleted.positions
    if findings and len(listed) == len(findings):
        restore = torch.cat(listed).cpu().unique()
    losses = sum(finding.losses.sum().item() for finding in findings)
    excess = fit.gap() + (deleted.heaviest * losses if deleted.heaviest else 0.0)
    return Assurance("unproven", excess * (1 + rounding(len(deleted.positions))), restore)
