"""The range of each score over the whole shift, from the kept samples alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Samples, check_matrix, check_number, working_device
from drss_dl._support.memory import MAX_KERNEL_SAMPLES, batch_slices
from drss_dl._support.precision import no_autocast
from drss_dl._support.rounding import require_in_range
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.screening.problems import Anchors
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.optima import Optima
from drss_dl.screening.proof.predictions import kernel_allowance, score_bounds, stable_targets
from drss_dl.screening.search.effort import Budget, TaskBudget
from drss_dl.screening.search.hull import REMEMBERED, Aim
from drss_dl.screening.search.optima import enclose, sphere_only
from drss_dl.svm.problem import with_intercept
from drss_dl.svm.task import Task

PRECISION, PRECISION_OF_MANY = 0.02, 0.1  # what the searches aim to add to a score's true range
SHARE_OF_WORK = 0.5  # of what a certificate may take
KERNEL_BATCH = 1000


def why_no_ranges(kept: KeptSamples) -> str:
    if kept.shift is None:
        return "The certificate does not cover added samples, so no score has a proven range."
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
        self._found: list[Optima] = []

    def bounds(self, X: Any) -> tuple[Tensor, Tensor]:
        """(P, m) each."""
        rows, (k, width) = check_matrix(X, self.device), self.kept.embeddings.shape
        if rows.shape[1] != width:
            raise InputError(f"X has {rows.shape[1]} columns, not {width}.")
        require_in_range(self.kept.lam, features=rows)
        with no_autocast(self.device):
            if self.kept.model.kernel is None:
                low, high = self._linear_bounds(with_intercept(rows))
            else:
                size = max(1, min(KERNEL_BATCH, MAX_KERNEL_SAMPLES - k))
                low, high = torch.cat([self._kernel_bounds(part) for part in rows.split(size)], 2)
        return low.clone(), high.clone()

    def stable_targets(self, X: Any) -> Tensor:
        model = self.kept.model
        return stable_targets(*self.bounds(X), len(model.classes), model.multi_class)

    def _linear_bounds(self, rows: Tensor) -> Tensor:
        parts, found = batch_slices(len(rows), 8 * rows.shape[1], device=self.device), []
        for optima in self._found or self._remembered():
            found.append(torch.cat([torch.stack(score_bounds(optima, rows[p])) for p in parts], 1))
        return torch.stack(found, dim=1)

    def _remembered(self) -> Iterator[Optima]:
        task, found = self._task(self.kept.embeddings.to(self.device).double()), []
        for _, optima in self._regions(task):
            found += [optima] if len(task) <= REMEMBERED else []
            yield optima
        self._found = found

    def _kernel_bounds(self, X: Tensor) -> Tensor:
        """The rows share one factorisation with the kept samples."""
        k, found = len(self.kept), []
        both = self._task(torch.cat([self.kept.embeddings.to(self.device).double(), X]))
        own = replace(both.samples, X=both.samples.X[:k])
        task, rows = replace(both, samples=own, features=both.features[:k]), both.features[k:]
        for anchor, optima in self._regions(task):
            (low, high), slack = score_bounds(optima, rows), kernel_allowance(anchor, rows)
            found.append(torch.stack([low - slack, high + slack]))
        return torch.stack(found, dim=1)

    def _task(self, X: Tensor) -> Task:
        kept, model = self.kept, self.kept.model
        samples = Samples(X, kept.targets.to(self.device), model.classes, self.device)
        return Task.of(samples, kept.loss, model.kernel, model.multi_class)

    def _regions(self, task: Task) -> Iterator[tuple[Anchor, Optima]]:
        shift, lam, nominal = self.kept.shift, self.kept.lam, self.kept.nominal_weights
        assert shift is not None
        nominal, count = nominal.to(self.device).double(), len(task)
        anchors = Anchors(task, task.solve(shift.anchor_weights(nominal), lam), nominal, shift, lam)
        aim = Aim(PRECISION if count <= REMEMBERED else PRECISION_OF_MANY, count)
        n, d = task.features.shape
        whole = TaskBudget.of(SHARE_OF_WORK * self.effort, n, d, count)
        for number, anchor in enumerate(anchors):
            budget = Budget(whole.share(len(anchor.dual), d, 1, count - number))
            yield anchor, enclose(anchor, aim, budget) if self.effort else sphere_only(anchor)
            whole.spend(budget.spent)
