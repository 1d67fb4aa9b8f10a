"""Fitting a request on the kept samples, and asking the checker what the result is worth."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from drss_dl._support.errors import UnprovenRefitError
from drss_dl._support.inputs import Samples, working_device
from drss_dl._support.rounding import require_in_range
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.model import Model
from drss_dl.keeping.solving import as_fit, solve_until_proven
from drss_dl.keeping.weights import Request
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.screening.proof.assurance import (
    CERTIFIED,
    UNPROVEN,
    Assurance,
    Deleted,
    Terms,
    assure_by_guards,
)
from drss_dl.screening.search.guard import best_shrink
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task


def fit_request(
    kept: KeptSamples, request: Request, lam: float, strict: bool, home: torch.device
) -> tuple[Model, Task, Solution]:
    model, place = kept.model, working_device(home)
    needed = torch.ones_like(kept.indices, dtype=torch.bool) if kept.needed is None else kept.needed
    terms = Terms(kept.shift, kept.lam, kept.nominal_weights.double(), needed)
    uncovered = terms.why_not_covered(request.weights, lam)
    if uncovered and strict and kept.unguarded:
        raise UnprovenRefitError(f"{uncovered} No guard can check it instead: {kept.unguarded}.")
    samples = Samples(request.X.to(place), request.targets.to(place), model.classes, home)
    task, verdict = Task.of(samples, kept.loss, model.kernel, model.multi_class), UNPROVEN
    if not uncovered:
        # The other samples cannot matter, but a huge weight on one could upset the solver.
        weights = (request.weights * needed).to(place)
        found, verdict = solve_until_proven(
            task, weights, lam, lambda fit: CERTIFIED if terms.certifies(fit) else UNPROVEN
        )
    if verdict.assurance == "unproven":
        weights = request.weights.to(place)
        require_in_range(lam, features=task.features, weights=weights)
        deleted = Deleted(kept.guards, not kept.unguarded, request.heaviest_removed, _deleted(kept))
        judge = partial(assure_by_guards, deleted=deleted, shrink=best_shrink)
        found, verdict = solve_until_proven(task, weights, lam, judge)
    coef, intercept = task.coefficients(weights, lam, found)
    if strict and verdict.assurance == "unproven":
        accurate = as_fit(task, weights, lam, found, coef, intercept).is_accurate()
        raise UnprovenRefitError(_refusal(uncovered, accurate, verdict))
    fitted = replace(
        model,
        coef=samples.send_home(coef.reshape(*task.class_shape, -1)),
        intercept=samples.send_home(intercept.reshape(task.class_shape)),
        basis=samples.X.clone() if model.kernel else None,
        **verdict._asdict(),
    )
    return fitted, task, found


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
        f"matter. {way_out} and the samples to restore. A larger share leaves more room."
    )


def _deleted(kept: KeptSamples) -> Tensor:
    return kept.indices.new_ones(kept.n_total).index_fill(0, kept.indices, 0).nonzero()[:, 0]
