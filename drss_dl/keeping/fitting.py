"""Fitting the kept samples, and asking the checker what the result is worth."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError, UnprovenRefitError
from drss_dl._support.inputs import moved, working_device
from drss_dl.arithmetic.rounding import require_in_range
from drss_dl.keeping.archive import Verified
from drss_dl.keeping.kept_samples import KeptSamples, StandIns
from drss_dl.keeping.merged_weights import weigh_means
from drss_dl.keeping.rescan import Solved, solve_with_scans
from drss_dl.keeping.solving import as_fit, solve_until_proven
from drss_dl.keeping.weights import Request, all_weights, build_request
from drss_dl.models.model import MEASURED_ROWS, Model, measured
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.roster import TRAIN
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.screening.proof.assurance import (
    Assurance,
    Deleted,
    Fit,
    Terms,
    assure_by_guards,
)
from drss_dl.screening.search.guard import best_shrink
from drss_dl.screening.working_set import StoredSamples, WorkingSet
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

BY_ARCHIVE = "If you still have the deleted samples, pass them as the archive."
EMPTY_PAIR = "a pair of classes has no kept sample"
UNEVEN = (
    "These weights differ among samples that were merged into one mean, so that mean no longer "
    f"stands for them. {BY_ARCHIVE}"
)


class _Rows(NamedTuple):
    """What is solved: the kept samples, and then any means."""

    X: Tensor
    targets: Tensor
    weights: Tensor
    errors: Tensor | None = None
    values: Tensor | None = None
    factors: Tensor | None = None
    drift: float = 0.0
    is_even: bool = True


def fit(
    kept: KeptSamples,
    strict: bool,
    home: torch.device,
    archive: Callable[[], Verified] | None = None,
) -> tuple[Model, Task, Solution]:
    """The task has the kept samples, followed by means or by rows from the archive."""
    request, lam = build_request(kept), kept.model_lam
    rows = _with_means(kept, request, own := kept.stand_ins())
    if has_empty_pair(kept):
        if archive is None:
            raise UnprovenRefitError(f"Two classes have no kept sample left. {BY_ARCHIVE}")
        kept = replace(kept, shift=None, unguarded=EMPTY_PAIR)
        own = own._replace(shift=None)
    terms = Terms(own.shift, kept.lam, own.nominal, own.needed, rows.factors)
    uncovered, solved = terms.why_not_covered(rows.weights, lam) if rows.is_even else UNEVEN, None
    if not uncovered:
        # The other samples cannot matter, but a huge weight on one could upset the solver.
        solved = _solve(
            kept, rows._replace(weights=rows.weights * own.needed), lam, home, terms.assure
        )
    elif not rows.is_even and strict and archive is None:
        raise UnprovenRefitError(UNEVEN)
    elif kept.unguarded and strict and archive is None:
        raise UnprovenRefitError(
            f"{uncovered} No guard can check it instead: {kept.unguarded}. {BY_ARCHIVE}"
        )
    if not _is_proven(solved) and not (kept.unguarded and archive is not None):
        gone, guarded = kept.deleted_indices, not kept.unguarded
        deleted = Deleted(kept.guards, guarded, request.heaviest_removed, gone, rows.is_even)
        judge = partial(assure_by_guards, deleted=deleted, shrink=best_shrink)
        solved = _solve(kept, rows, lam, home, judge)
    n_rows = len(rows.weights)
    if not _is_proven(solved) and archive is not None:
        solved, n_rows = _by_archive(kept, archive(), request, home), len(kept)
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
        n_fetched=len(weights) - n_rows,
        **(verdict if archive is None else verdict.as_checked())._asdict(),
    )
    if fitted.calibration and not _scores_alike(fitted, kept.model, request.X):
        fitted = replace(fitted, calibration=None)
    return measured(fitted, request.X), task, found


def has_empty_pair(kept: KeptSamples) -> bool:
    present = {*kept.targets.tolist(), *(kept.means.targets.tolist() if kept.means else ())}
    return kept.model.multi_class == "ovo" and len(present) < len(kept.model.classes) - 1


def _scores_alike(model: Model, earlier: Model, rows: Tensor) -> bool:
    """Only then does the earlier model's calibration hold for this one."""
    some = rows[:: len(rows) // MEASURED_ROWS + 1]
    new, old = (own.decision_function(some).cpu().double() for own in (model, earlier))
    return bool((new - old).abs().max() <= 2 * SCORE_TOLERANCE)


def _is_proven(solved: Solved | None) -> bool:
    return solved is not None and solved.verdict.is_proven


def kept_problem(kept: KeptSamples, home: torch.device) -> tuple[Task, Tensor]:
    """The kept samples and then any means, with the weights that the model is fitted to."""
    return _problem(kept, _with_means(kept, build_request(kept), kept.stand_ins()), home)


def _with_means(kept: KeptSamples, request: Request, own: StandIns) -> _Rows:
    rows = _Rows(own.X, own.targets, request.weights, own.errors, own.values, request.factors)
    if kept.means is None:
        return rows
    weights, drift, is_even, factors = weigh_means(kept, kept.means, request, kept.model_lam)
    return rows._replace(
        weights=torch.cat([request.weights, weights]),
        factors=request.factors if factors is None else factors,
        drift=drift,
        is_even=is_even,
    )


def _problem(kept: KeptSamples, request: _Rows, home: torch.device) -> tuple[Task, Tensor]:
    task = kept.task_of(request.X, request.targets, request.values, home)
    return task, request.weights.to(task.features.device)


def _solve(
    kept: KeptSamples,
    rows: _Rows,
    lam: float,
    home: torch.device,
    judge: Callable[[Fit], Assurance],
) -> Solved:
    task, weights = _problem(kept, rows, home)
    require_in_range(lam, features=task.features, weights=weights)
    errors = None if rows.errors is None else rows.errors.to(weights.device)

    def with_errors(fit: Fit) -> Assurance:
        return judge(replace(fit, row_errors=errors, drift=rows.drift))

    return Solved(task, weights, *solve_until_proven(task, weights, lam, with_errors))


def _by_archive(
    kept: KeptSamples, verified: Verified, request: Request, home: torch.device
) -> Solved:
    (archive, roster), model, lam = verified, kept.model, kept.model_lam
    archive = archive.among(roster.split == TRAIN)
    positions, every = torch.from_numpy(roster.positions(archive.rows)), all_weights(kept, roster)
    terms = torch.from_numpy(roster.targets[archive.rows]).long(), model.classes, kept.loss
    if model.multi_class == "ovo" and len(terms[0].unique()) < len(model.classes) - 1:
        raise InputError("Two classes would have no sample at all. Screen the others again.")
    stored = StoredSamples(
        StoredRows.of(archive.X).on(working_device(home)), *terms, model.multi_class
    )
    working = WorkingSet(stored)
    working.held |= torch.isin(positions, kept.indices)  # the request has these rows
    if model.kernel or model.target:  # a scan knows neither kernels nor thresholds
        working.fetch(~working.held)
    if kept.means is not None:  # they return in place of their means
        working.fetch(kept.means.members[positions] > 0)
    if not (is_present := torch.isin(stored.targets, kept.targets)).all():
        working.fetch(stored.first_sample(0) & ~is_present)

    def problem() -> tuple[Task, Tensor]:
        X, rows = working.rows()
        if (own := every[positions[rows]]).isnan().any():
            raise InputError(
                "Some deleted samples matter, and this kept set does not know their weights or "
                "their groups. Give a sample_weight for each of all the earlier samples, or pass "
                "archive=(X, y, weights), with the weights that were certified."
            )
        back = X.double(), stored.targets[rows], own
        X, targets, weights = (torch.cat(pair) for pair in zip(request[:3], back, strict=True))
        values = kept.scaled_values()
        values = None if values is None else values[torch.cat([kept.indices, positions[rows]])]
        task, weights = _problem(kept, _Rows(X, targets, weights, values=values), home)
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
