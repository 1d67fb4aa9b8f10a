"""`refit`: the model that the full data would give, from the kept samples and any new ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl.errors import InputError
from drss_dl.inputs import CPU, Samples, check_number, working_device
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.weights import Request, build_request
from drss_dl.rounding import require_in_range
from drss_dl.storage import PathLike
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.block_ascent import TOLERANCE
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

ACCURATE = 1e-11  # the coefficients settle later than the objective does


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
        strict: whether to raise an `InputError` if neither proof holds. Otherwise the model is
            "unproven", and has `excess` and `restore`.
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
    objection, model, place = _objection(kept, request, lam), kept.model, working_device(home)
    if objection and strict and kept.unguarded:
        raise InputError(f"{objection} No guard can check it instead: {kept.unguarded}.")
    samples = Samples(request.X.to(place), request.targets.to(place), model.classes, home)
    task, weights = (
        Task.of(samples, kept.loss, model.kernel, model.multi_class),
        request.weights.to(place),
    )
    if objection:
        require_in_range(lam, features=task.features, weights=weights)
    found = task.solve(weights, lam, tol=ACCURATE)
    warn_unless_accurate(found, lam, task.features, TOLERANCE, stacklevel=4)
    coef, intercept = task.coefficients(weights, lam, found)
    evidence = _check(kept, request, task, found) if objection else {"assurance": "certified"}
    if strict and evidence["assurance"] == "unproven":
        raise InputError(
            f"{objection} Nor can the guard rule out that {len(evidence['restore']):,} deleted "
            "samples would matter. With strict=False you get the model all the same, with a bound "
            "on its error and the samples to restore. A larger share leaves more room."
        )
    fitted = replace(
        model,
        coef=samples.send_home(coef.reshape(*task.class_shape, -1)),
        intercept=samples.send_home(intercept.reshape(task.class_shape)),
        basis=request.X.clone() if model.kernel else None,
        **{"excess": 0.0, "restore": None} | evidence,
    )
    return fitted, task, found


def _objection(kept: KeptSet, request: Request, lam: float) -> str:
    """Why the certificate does not cover this refit, if it does not."""
    if kept.shift is None or len(request.X) > len(kept):
        return "The certificate does not cover added samples."
    if lam != kept.lam:
        return f"The kept set is certified for λ = {kept.lam:g} alone, not {lam:g}."
    needed = torch.ones_like(kept.indices) if kept.needed is None else kept.needed
    which = needed.nonzero()[:, 0]
    nominal, weights = kept.nominal_weights[which].double(), request.weights[which]
    if beyond := kept.shift.restricted(which).objection(nominal, weights):
        return (
            f"The certificate does not cover these weights. For the kept samples, {beyond}. "
            f"It holds only if {kept.shift.describe()}."
        )
    return ""


def _check(kept: KeptSet, request: Request, task: Task, found: Solution) -> dict[str, Any]:
    """What the guards say of this solution, as fields of a `Model`."""
    findings = [guard.check(found.beta[0].cpu(), task.loss) for guard in kept.guards]
    if not kept.unguarded and all(finding.holds for finding in findings):
        return {"assurance": "checked"}
    listed = [finding.doubtful for finding in findings if finding.doubtful is not None]
    restore, excess = _deleted(kept), math.inf
    if not kept.unguarded:
        restore = torch.cat(listed).unique() if len(listed) == len(findings) else restore
        losses = sum(finding.losses.sum().item() for finding in findings)
        excess = request.heaviest_removed * losses if request.heaviest_removed else 0.0
        excess += (found.gap * found.objective).sum().item()
    return {"assurance": "unproven", "excess": excess, "restore": restore}


def _deleted(kept: KeptSet) -> Tensor:
    return kept.indices.new_ones(kept.n_total).index_fill(0, kept.indices, 0).nonzero()[:, 0]
