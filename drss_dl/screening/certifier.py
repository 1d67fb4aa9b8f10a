"""From checked samples to a certificate. Only the finding differs between memory and disk."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.inputs import (
    CPU,
    TrainingSet,
    announced_device,
    check_labels,
    check_lam,
    check_number,
    check_weights,
    class_factors,
    class_weighted,
    device_of,
)
from drss_dl._support.parallel import Workers, check_jobs
from drss_dl.arithmetic.rounding import CLEARANCE, require_in_range
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening.advice import Retry, advise
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import Method, Outcome
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.merging import require_mergeable
from drss_dl.screening.rules import CHOICES, check_rule
from drss_dl.screening.stream import NominalModel, Stream
from drss_dl.screening.strength import cross_validated_lam
from drss_dl.screening.working_set import StoredSamples, WorkingSet
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.classes import check_scheme
from drss_dl.svm.losses import Loss, get_loss


class Findings(NamedTuple):
    outcome: Outcome
    model: NominalModel
    fingerprint: str
    retry: Retry | None = None  # for advice, where trying a smaller shift is cheap enough


def check_time_limit(seconds: float | None) -> float:
    return math.inf if seconds is None else check_number(seconds, "time_limit, in seconds,")


class Certifier(ABC):
    lam: float
    nominal: Tensor
    _home: torch.device  # where the user's X is
    _loss: Loss
    _has_kernel = False
    latest_work = 0.0  # of the latest certificate, in multiply-adds

    def certify(
        self,
        shift: Shift,
        rule: str = "best",
        *,
        effort: float = 1.0,
        time_limit: float | None = None,
        n_jobs: Workers = None,
        advice: bool = False,
        progress: bool = False,
        merge: bool = False,
    ) -> Certificate:
        """Screen the samples under one shift.

        Args:
            shift: the changes of the weights to cover, such as `GroupShift(y, 0.5, 2)`.
            rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
                large λ.
            effort: scales the work that "best" may do. Any effort gives a valid certificate.
            time_limit: the seconds after which the search ends, with what it has proven so far.
            n_jobs: how many processes share the work, -1 for one a core, or "ray" for Ray tasks. It
                never changes the result.
            advice: whether a small certificate says why it is small, and names a shift that does
                better.
            progress: whether to show a bar once the work has taken a second.
            merge: whether to also find the samples that can be replaced by their means.

        Returns:
            The `Certificate` that `screen_samples` would give.
        """
        rules, effort = CHOICES[check_rule(rule)], check_number(effort, "effort")
        if merge:
            require_mergeable(check_shift(shift), self._loss, self._has_kernel)
        deadline = time.time() + check_time_limit(time_limit)
        method = Method(rules, effort, bool(merge), check_jobs(n_jobs), progress, deadline)
        claim = self._claim(shift, method)
        outcome, (task, fit, margins), fingerprint, retry = self._find(claim, method)
        tally, shift = outcome.tally.of(claim), claim.shift
        timed_out, self.latest_work = rule == "best" and time.time() >= deadline, outcome.work
        proven_by, outside = tally.proven_by(), margins > 1 + CLEARANCE
        coef, intercept = task.coefficients(self.nominal, self.lam, fit)
        inside = tally.inside() if merge else None
        # Few of a regression's samples are ever removable, so the merged ones count too.
        is_ample = task.samples.target and merge and 2 * tally.settled().sum() >= len(margins)
        advised = advice and not (timed_out or is_ample)
        certificate = Certificate(
            removable=tally.removable(),
            proven_by=proven_by,
            critical_radius=outcome.critical_radius,
            margins=margins,
            nominal_weights=claim.nominal.clone(),
            coef=coef.reshape(*task.class_shape, -1),
            intercept=intercept.reshape(task.class_shape),
            lam=claim.lam,
            loss=task.loss.name,
            kernel=task.kernel,
            multi_class=task.multi_class,
            shift=shift,
            rule=rule,
            classes=task.samples.classes,
            fingerprint=fingerprint,
            paper_rate=proven_by.get("paper", 0) / len(margins),
            gap=fit.gap.max().item(),
            advice=advise(task, shift, rule, outside, outcome, retry) if advised else "",
            timed_out=timed_out,
            target=task.samples.target,
            **self._weighting,
        )
        if inside is not None:
            table = inside if len(inside) > 1 else None
            certificate = replace(certificate, merge=True, mergeable=inside.any(0), inside=table)
        return certificate.to(self._home)

    @abstractmethod
    def _claim(self, shift: Shift, method: Method) -> Claim: ...

    @abstractmethod
    def _find(self, claim: Claim, method: Method) -> Findings: ...

    def _take(
        self, samples: TrainingSet | StoredSamples, weights: Any, class_weight: Any, **limits: Any
    ) -> None:
        weights = check_weights(weights, len(samples.targets), samples.targets.device)
        self.nominal = class_weighted(
            class_weight, samples.classes, samples.targets, weights
        ).clone()
        self._weighting: dict[str, Any] = {}
        if class_weight is not None:
            factors = class_factors(class_weight, samples.classes, samples.targets, weights)
            self._weighting = {
                "class_factors": factors.tolist(),
                "balanced": isinstance(class_weight, str),
            }
        self.tol, self.max_iter = check_number(limits["tol"], "tol"), limits["max_iter"]

    @property
    def _limits(self) -> dict[str, Any]:
        return {"tol": self.tol, "max_iter": self.max_iter}


class Scanner(Certifier):
    """For rows that stay on disk. `limit` is in bytes."""

    def __init__(
        self, X: Any, y: Any, lam: Any, loss: str, multi_class: str, limit: float, **terms: Any
    ) -> None:
        rows, self._home, self._limit = StoredRows.of(X), device_of(X), limit
        rows = rows.on(announced_device(self._home, stacklevel=3)) if self._home != CPU else rows
        classes, targets = check_labels(y, len(rows))
        scheme = check_scheme(multi_class, len(classes))
        self._loss = get_loss(loss)
        self._samples = StoredSamples(rows, targets, classes, self._loss.name, scheme)
        self._take(self._samples, **terms)
        self.lam = self._sampled_lam() if isinstance(lam := check_lam(lam), str) else lam

    def _claim(self, shift: Shift, method: Method) -> Claim:
        rows, nominal = self._samples.X.scanned_by(method.n_jobs, method.progress), self.nominal
        shift = check_shift(shift, nominal).placed_on(rows, nominal)  # type: ignore[arg-type]
        require_in_range(self.lam, weights=nominal.maximum(shift.bounds(nominal)[1]))
        return Claim(self._samples.layout, nominal, shift, self.lam, self._loss)

    def _find(self, claim: Claim, method: Method) -> Findings:
        rows = self._samples.X.scanned_by(method.n_jobs, method.progress)
        working = WorkingSet(self._samples._replace(X=rows), self._limit)
        fingerprint = rows.fingerprint(self._samples.targets)
        outcome, model = Stream(working, claim, self._limits).screen(method)
        warn_unless_accurate(model.fit, self.lam, model.task.features, self.tol, stacklevel=5)
        return Findings(outcome, model, fingerprint)

    def _sampled_lam(self) -> float:
        """By cross-validation on a sample, whose weights stand for all the rows."""
        stored, chosen = self._samples, self._samples.first_sample().nonzero()[:, 0]
        X = stored.X[chosen].to(stored.X.device).double()
        own = TrainingSet(X, stored.targets[chosen].to(X.device), stored.classes, CPU)
        weights = self.nominal[chosen].to(X.device) * len(self.nominal) / len(X)
        terms = {"loss": stored.loss, "kernel": None, "multi_class": stored.multi_class}
        return cross_validated_lam(own, weights, **terms)
