"""`refit`: the model that the full data would give, from the kept samples alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl.errors import InputError, unknown_name
from drss_dl.inputs import (
    CPU,
    Label,
    Samples,
    as_float64,
    check_number,
    check_weights,
    working_device,
)
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.shifts import GroupShift
from drss_dl.storage import PathLike
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.block_ascent import TOLERANCE
from drss_dl.svm.task import Task

ACCURATE = 1e-11  # the coefficients settle later than the objective does


def refit(
    kept: KeptSet | PathLike,
    sample_weight: Any = None,
    *,
    class_factors: Mapping[Any, float] | None = None,
    group_factors: Mapping[Any, float] | None = None,
    lam: float | None = None,
    embeddings: Any = None,
    device: torch.device | str = CPU,
) -> Model:
    """Fit the last layer under new weights, after checking that the certificate covers them.

    Args:
        kept: a kept set, or the path of one.
        sample_weight: new weights, for the kept samples or for all the certified ones. The default
            is the nominal weights.
        class_factors: multiplies the weights of the classes named.
        group_factors: the same, for the groups of a `GroupShift`.
        lam: if given, it must be the certified λ.
        embeddings: if given, they must be the certified ones: all, or the kept.
        device: where to solve, and to leave the model.
    """
    kept = kept if isinstance(kept, KeptSet) else load_kept_set(kept)
    if lam is not None and check_number(lam, "lam") != kept.lam:
        raise InputError(
            f"The kept set is certified for λ = {kept.lam:g} alone, not {lam}. "
            "Another λ may need samples that were removed: screen the full data at that λ."
        )
    if embeddings is not None:
        kept.verify(embeddings)
    weights = _new_weights(kept, sample_weight, class_factors, group_factors)
    if objection := kept.shift.objection(kept.nominal_weights, weights):
        raise InputError(
            f"The certificate does not cover these weights. For the kept samples, {objection}. "
            f"It holds only if {kept.shift.describe()}."
        )
    home, model = torch.device(device), kept.model
    place = working_device(home)
    X = kept.embeddings.to(place, torch.float64)
    samples = Samples(X, kept.targets.to(place), model.classes, home)
    task, weights = Task.of(samples, kept.loss, model.kernel, model.multi_class), weights.to(place)
    found = task.solve(weights, kept.lam, tol=ACCURATE)
    warn_unless_accurate(found, kept.lam, task.features, TOLERANCE)
    coef, intercept = task.coefficients(weights, kept.lam, found)
    return replace(
        model,
        coef=samples.send_home(coef.reshape(model.coef.shape)),
        intercept=samples.send_home(intercept.reshape(model.intercept.shape)),
    )


def _new_weights(
    kept: KeptSet,
    sample_weight: Any,
    class_factors: Mapping[Any, float] | None,
    group_factors: Mapping[Any, float] | None,
) -> Tensor:
    weights = kept.nominal_weights
    if sample_weight is not None:
        weights = as_float64(sample_weight, "sample_weight", CPU)
        if weights.shape not in ((len(kept),), (kept.n_total,)):
            raise InputError(
                f"sample_weight has shape {tuple(weights.shape)}. Give one weight for each of the "
                f"{len(kept):,} kept samples, or for each of all {kept.n_total:,}."
            )
        weights = check_weights(weights, len(weights), CPU)
        weights = weights[kept.indices] if len(weights) > len(kept) else weights
    if class_factors is not None:
        weights = weights * _factors(class_factors, kept.model.classes, "class")[kept.targets]
    if group_factors is not None:
        if not isinstance(kept.shift, GroupShift):
            raise InputError("group_factors needs a kept set that was certified for a GroupShift.")
        weights = weights * _factors(group_factors, kept.shift.labels, "group")[kept.shift.group]
    return weights


def _factors(given: Mapping[Any, float], labels: Sequence[Label], kind: str) -> Tensor:
    if not isinstance(given, Mapping):
        raise InputError(f"{kind}_factors must map each {kind} to a factor, not be {given!r}.")
    factors = torch.ones(len(labels), dtype=torch.float64, device=CPU)
    for name, factor in given.items():
        factors[find_label(name, labels, kind)] = check_number(factor, f"The factor of {name!r}")
    return factors


def find_label(name: object, labels: Sequence[Label], kind: str) -> int:
    """A label's position. A command line cannot tell 3 from "3", so either spelling serves."""
    for position, label in enumerate(labels):
        if name == label or str(name) == str(label):
            return position
    raise unknown_name(kind, name, labels)
