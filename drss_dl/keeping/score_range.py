"""The range of each score over the whole shift, from the kept samples alone."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_matrix, check_number, working_device
from drss_dl._support.memory import MAX_KERNEL_SAMPLES, batch_slices
from drss_dl._support.precision import no_autocast
from drss_dl._support.targets import require_classes
from drss_dl.arithmetic.rounding import require_in_range, rounding
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.screening.problems import Method, claim_of, enclose_problems, solve_anchors
from drss_dl.screening.proof.merging import rounding_drift
from drss_dl.screening.proof.optima import Enclosed, Optima
from drss_dl.screening.proof.predictions import kernel_score_bounds, score_bounds, stable_targets
from drss_dl.screening.rules import RULES
from drss_dl.screening.search.goal import REMEMBERED, Directions
from drss_dl.svm.problem import with_intercept
from drss_dl.svm.task import Task

PRECISION, PRECISION_OF_MANY = 0.02, 0.1  # what the searches aim to add to a score's true range
SHARE_OF_WORK = 0.5  # of what a certificate may take
KERNEL_BATCH = 1000
SEARCHING = threading.RLock()  # remembered regions go on searching, so threads take turns


def why_no_ranges(kept: KeptSamples) -> str:
    if kept.shift is None:
        return "The certificate has lapsed since the data changed, so it bounds no score."
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        return "A score's range needs k(x, x), which the rows of a precomputed kernel do not give."
    return ""


class ScoreRanges:
    """The regions of optima of one kept set, found on first use."""

    def __init__(self, kept: KeptSamples, effort: float, home: torch.device) -> None:
        if reason := why_no_ranges(kept):
            raise InputError(reason)
        self.kept, self.effort = kept, check_number(effort, "effort")
        self.device = working_device(home)
        self._found: list[Enclosed] = []
        self._stand_ins = own = kept.stand_ins()
        assert own.shift is not None
        high = own.shift.bounds(own.nominal)[1]
        terms = high, kept.lam, None if own.values is None else own.values.abs()
        self._drift = 0.0 if own.errors is None else rounding_drift(own.errors, *terms)

    def bounds(self, X: Any) -> tuple[Tensor, Tensor]:
        """(P, m) each."""
        rows = check_matrix(self.kept.model.encoded(X), self.device)
        k, width = self.kept.embeddings.shape
        if rows.shape[1] != width:
            raise InputError(f"X has {rows.shape[1]} columns, not {width}.")
        require_in_range(self.kept.lam, features=rows)
        with SEARCHING, no_autocast(self.device):
            if self.kept.model.kernel is None:
                low, high = self._linear_bounds(with_intercept(rows))
            else:
                size = max(1, min(KERNEL_BATCH, MAX_KERNEL_SAMPLES - k))
                low, high = torch.cat([self._kernel_bounds(part) for part in rows.split(size)], 2)
        if (target := self.kept.model.target) is not None:
            low, high = target.unscaled(low), target.unscaled(high)
            blur = rounding(1) * (low.abs() + high.abs() + abs(target.center))
            return low - blur, high + blur
        return low.clone(), high.clone()

    def stable_targets(self, X: Any) -> Tensor:
        model = self.kept.model
        require_classes(model.target, "A stable prediction")
        return stable_targets(*self.bounds(X), len(model.classes), model.multi_class)

    def _linear_bounds(self, rows: Tensor) -> Tensor:
        parts, found = batch_slices(len(rows), 8 * rows.shape[1], device=self.device), []
        for optima in self._found or self._remembered():
            found.append(
                torch.cat([score_bounds(optima, rows[part], self._drift) for part in parts], 1)
            )
        return torch.stack(found, dim=1)

    def _remembered(self) -> Iterator[Enclosed]:
        task, found = self._task(self._stand_ins.X.to(self.device)), []
        for optima in (own.enclosed(searching=True) for own in self._optima(task)):
            found += [optima] if len(task) <= REMEMBERED else []
            yield optima
        self._found = found

    def _kernel_bounds(self, X: Tensor) -> Tensor:
        """The rows share one factorisation with the kept samples."""
        k = len(self.kept)
        both = self._task(torch.cat([self.kept.embeddings.to(self.device).double(), X]))
        own = replace(both.samples, X=both.samples.X[:k])
        task, rows = replace(both, samples=own, features=both.features[:k]), both.features[k:]
        return torch.stack([kernel_score_bounds(own, rows) for own in self._optima(task)], dim=1)

    def _task(self, X: Tensor) -> Task:
        return self.kept.task_of(X, self._stand_ins.targets, self._stand_ins.values, self.device)

    def _optima(self, task: Task) -> Iterator[Optima]:
        kept, shift = self.kept, self._stand_ins.shift
        assert shift is not None
        nominal = self._stand_ins.nominal.to(self.device)
        rules = [rule for rule in RULES[1:] if self.effort or rule.stage == "closed"]
        goal = Directions(PRECISION if len(task) <= REMEMBERED else PRECISION_OF_MANY)
        anchors = solve_anchors(task, claim_of(task, nominal, shift, kept.lam), None)
        return enclose_problems(anchors, Method(rules, SHARE_OF_WORK * self.effort), goal)
