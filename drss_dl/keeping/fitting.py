"""Fitting a request on the kept samples, and asking the checker what the result is worth."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import UnprovenRefitError
from drss_dl._support.inputs import Samples, moved, working_device
from drss_dl.arithmetic.rounding import require_in_range
from drss_dl.keeping.archive import Reweighting, VerifiedArchive
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.model import Model
from drss_dl.keeping.rescan import Solved, solve_with_scans
from drss_dl.keeping.solving import as_fit, solve_until_proven
from drss_dl.keeping.weights import Request
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.screening.proof.assurance import (
    Assurance,
    Deleted,
    Terms,
    assure_by_guards,
)
from drss_dl.screening.search.guard import best_shrink
from drss_dl.screening.working_set import WorkingSet
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

BY_ARCHIVE = "If you still have the deleted samples, pass them as the archive."


def fit_request(
    kept: KeptSamples,
    request: Request,
    lam: float,
    strict: bool,
    home: torch.device,
    archive: Any = None,
    change: Reweighting | None = None,
) -> tuple[Model, Task, Solution]:
    """The task has the request's samples, followed by any that came back from the archive."""
    needed = torch.ones_like(kept.indices, dtype=torch.bool) if kept.needed is None else kept.needed
    terms = Terms(kept.shift, kept.lam, kept.nominal_weights.double(), needed, request.factors)
    uncovered, solved = terms.why_not_covered(request.weights, lam), None
    if not uncovered:
        # The other samples cannot matter, but a huge weight on one could upset the solver.
        task, weights = _problem(kept, request._replace(weights=request.weights * needed), home)
        solved = Solved(task, weights, *solve_until_proven(task, weights, lam, terms.assure))
    elif kept.unguarded and strict and archive is None:
        raise UnprovenRefitError(
            f"{uncovered} No guard can check it instead: {kept.unguarded}. {BY_ARCHIVE}"
        )
    if not _is_proven(solved) and not (kept.unguarded and archive is not None):
        solved = _by_guards(kept, request, lam, home)
    if not _is_proven(solved) and archive is not None:
        verified = VerifiedArchive(kept, archive)
        solved = _by_archive(verified, request, lam, home, change or Reweighting())
    assert solved is not None
    task, weights, found, verdict = solved
    coef, intercept = task.coefficients(weights, lam, found)
    if strict and verdict.assurance == "unproven":
        accurate = as_fit(task, weights, lam, found, coef, intercept).is_accurate()
        raise UnprovenRefitError(_refusal(uncovered, accurate, verdict))
    fitted = replace(
        kept.model,
        coef=moved(coef.reshape(*task.class_shape, -1), home),
        intercept=moved(intercept.reshape(task.class_shape), home),
        basis=task.samples.X.clone() if task.kernel else None,
        n_fetched=len(weights) - len(request.weights),
        **(verdict if archive is None else verdict.as_checked())._asdict(),
    )
    return fitted, task, found


def _is_proven(solved: Solved | None) -> bool:
    return solved is not None and solved.verdict.is_proven


def _problem(kept: KeptSamples, request: Request, home: torch.device) -> tuple[Task, Tensor]:
    model, place = kept.model, working_device(home)
    samples = Samples(request.X.to(place), request.targets.to(place), model.classes, home)
    return Task.of(samples, kept.loss, model.kernel, model.multi_class), request.weights.to(place)


def _by_guards(kept: KeptSamples, request: Request, lam: float, home: torch.device) -> Solved:
    task, weights = _problem(kept, request, home)
    require_in_range(lam, features=task.features, weights=weights)
    gone = kept.deleted_indices
    deleted = Deleted(kept.guards, not kept.unguarded, request.heaviest_removed, gone)
    judge = partial(assure_by_guards, deleted=deleted, shrink=best_shrink)
    return Solved(task, weights, *solve_until_proven(task, weights, lam, judge))


def _by_archive(
    archive: VerifiedArchive, request: Request, lam: float, home: torch.device, change: Reweighting
) -> Solved:
    kept, stored = archive.kept, archive.samples
    place = working_device(home)
    working = WorkingSet(stored._replace(X=stored.X.on(place)))
    working.held[kept.indices] = True  # the request has these rows
    if kept.model.kernel:  # it has no direction to scan along, and at most a few thousand samples
        working.fetch(~working.held)

    def problem() -> tuple[Task, Tensor]:
        X, positions = working.rows()
        back = X.double(), stored.targets[positions], archive.weights(positions, X, change)
        X, targets, weights = (torch.cat(pair) for pair in zip(request[:3], back, strict=True))
        task, weights = _problem(kept, Request(X, targets, weights, 0), home)
        require_in_range(lam, features=task.features, weights=weights)
        return task, weights

    return solve_with_scans(working, problem, lam)


def _refusal(uncovered: str, accurate: bool, verdict: Assurance) -> str:
    way_out = "With strict=False you get the model all the same, with a bound on its error"
    if not accurate:
        return (
            f"The solver's scores cannot be proven to lie within {SCORE_TOLERANCE:g} of the "
            f"optimum's. Scale the features, even out the weights, or raise lam. {way_out}."
        )
    assert verdict.restore is not None
    cause = uncovered or (
        "The weights lie a hair outside the certified set, and at this scale of the features "
        "that could change the scores."
    )
    return (
        f"{cause} Nor can the guard rule out that {len(verdict.restore):,} deleted samples would "
        f"matter. {way_out} and the samples to restore. A larger share leaves more room. "
        + BY_ARCHIVE
    )
