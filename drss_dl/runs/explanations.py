"""The table of explanations: the samples that weigh most in each prediction."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl.keeping.expansion import Expansion
from drss_dl.keeping.fitting import kept_problem
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import Gather
from drss_dl.runs.predictions import ranked
from drss_dl.runs.training_data import TrainingData

MEDIAN = "(median)"


class Support(NamedTuple):
    expansion: Expansion
    ids: list[str]
    labels: np.ndarray


def explanations(kept: KeptSet, archive: Gather | None, X: Tensor, top: int | None) -> pa.Table:
    model, X = kept.model, X.cpu().double()
    expansion, ids, labels = _kept_support(kept) or _whole_support(kept, archive)
    target, parts = model.target, []
    if target:
        ids, labels = [*ids, MEDIAN], np.append(labels, target.center)
    leading = np.zeros((len(X), 2), int) if target else ranked(model, X)[0][:, :2]
    for row, (own, pair) in enumerate(zip(X, leading.tolist(), strict=True)):
        places, terms = (part.numpy() for part in expansion.terms(own, *pair))
        if target:
            places = np.append(places, len(ids) - 1)
            terms = np.append(terms * target.scale, target.center)
        order = (-np.abs(terms)).argsort(kind="stable")
        order = np.concatenate([order[side[order]][:top] for side in (terms > 0, terms < 0)])
        parts.append((np.full(len(order), row), places[order], terms[order]))
    rows, places, terms = map(np.concatenate, zip(*parts, strict=True))
    columns: dict[str, Any] = {"id": pa.array(ids).take(places), "label": labels[places]}
    return pa.table({"row": rows, **columns, "contribution": terms})


def _kept_support(kept: KeptSet) -> Support | None:
    task, weights = kept_problem(kept, CPU)
    if (expansion := Expansion.of(kept.model, task, weights, kept.model_lam)) is None:
        return None
    ids, samples, target = list(kept.roster.ids(kept.rows)), task.samples, kept.model.target
    if means := kept.means:
        sizes = means.sample_sets.bincount(minlength=len(means.set_targets))[means.sets]
        ids += [f"(mean of {size})" for size in sizes.tolist()]
    if target is None or samples.values is None:
        return Support(expansion, ids, np.array(samples.classes)[samples.targets.numpy()])
    averages = target.unscaled(samples.values[len(kept) :]).numpy()
    return Support(expansion, ids, np.append(kept.labels, averages))


def _whole_support(kept: KeptSet, archive: Gather | None) -> Support:
    """A refit that needed the archive has left the model resting on deleted samples."""
    if archive is not None:
        data, target = TrainingData.whole(kept, archive), kept.model.target
        train = data.split.train
        rows, labels = data.rows[train], data.labels[train]
        targets = torch.from_numpy(kept.roster.targets[rows]).long()
        values = target.scaled(torch.from_numpy(labels)) if target else None
        task = kept.task_of(data.features[train].double(), targets, values, CPU)
        weights = np.ones(len(rows)) if data.weights is None else data.weights[train]
        if found := Expansion.of(kept.model, task, torch.from_numpy(weights), kept.model_lam):
            return Support(found, list(kept.roster.ids(rows)), labels)
    raise InputError(
        "This model is not the one that its kept samples give, as after a refit that fetched "
        "deleted samples. To explain it, put the run's archive back into its folder."
    )
