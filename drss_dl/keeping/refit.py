"""`refit`: the model that the full data would give, from the kept samples and any new ones."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from drss_dl.errors import UnprovenRefitError
from drss_dl.inputs import CPU, Samples, check_number, working_device
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.solving import as_fit, solve_until_proven
from drss_dl.keeping.weights import Request, build_request
from drss_dl.rounding import require_in_range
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
from drss_dl.storage import PathLike
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task


def refit(
    kept: KeptSet | PathLike,
    sample_weight: Any = None,
    *,
    new: Any = None,
    class_factors: Mapping[Any, float] | None = None,
    group_factors: Mapping[Any, float] | None = None,
    lam: float | None = None,
    strict: bool = True,
    embeddings: Any = None,
    device: torch.device | str = CPU,
) -> Model:
    """Fit the last layer again, and prove that the deleted samples would not have changed it.

    The model's `assurance` is "certified" if the certificate covered this refit in advance, and
    "checked" if the kept set's guard proved it afterwards.

    Args:
        kept: a kept set, or the path of one.
        sample_weight: new weights, for the kept samples or for all the earlier ones, and optionally
            the new ones after those. The default is the nominal weights.
        new: more samples, as (X, y) or (X, y, weights).
        class_factors: multiplies the weights of the classes named.
        group_factors: the same, for the groups of a `GroupShift`.
        lam: another λ.
        strict: whether to raise an `UnprovenRefitError` if neither proof holds. Otherwise the
            model is "unproven", and has `excess` and `restore`.
        embeddings: if given, they must be the certified ones: all, or the kept.
        device: where to solve, and to leave the model.
    """
    kept = kept if isinstance(kept, KeptSet) else load_kept_set(kept)
    lam = kept.lam if lam is None else check_number(lam, "lam", positive=True)
    if embeddings is not None:
        kept.verify(embeddings)
    request = build_request(kept, new, sample_weight, class_factors, group_factors)
    return fit_request(kept, request, lam, strict, torch.device(device))[0]


def fit_request(
    kept: KeptSet, request: Request, lam: float, strict: bool, home: torch.device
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


def _deleted(kept: KeptSet) -> Tensor:
    return kept.indices.new_ones(kept.n_total).index_fill(0, kept.indices, 0).nonzero()[:, 0]
