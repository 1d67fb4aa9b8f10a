"""The table of predictions: one row for each row of the input."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import moved, moved_fields, position_of
from drss_dl._support.logs import quietly
from drss_dl._support.memory import batch_slices
from drss_dl.formats.spreadsheet import write_table
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.score_range import why_no_ranges
from drss_dl.models.model import Model
from drss_dl.runs.familiarity import is_unfamiliar
from drss_dl.runs.names import PREDICTIONS
from drss_dl.runs.regression import errors, ranges
from drss_dl.runs.regression_text import error_words
from drss_dl.runs.requests import Options
from drss_dl.runs.stability import sure_to_be
from drss_dl.samples.samples import Samples
from drss_dl.svm.classes import class_scores

log = logging.getLogger(__name__)


class Inputs(NamedTuple):
    """Samples to predict, as they were read and embedded."""

    samples: Samples
    X: Tensor
    labelled: Samples | None = None  # those that have a label, if their accuracy is wanted

    @classmethod
    def read(cls, model: Model, given: Any, options: Options) -> Self:
        labelled = _labelled(model, given, options)
        samples = model.intake.read(given, options.dataset, labelled=False)
        return cls(samples, model.intake.embed(samples, options.work)[:], labelled)


def predictions(
    model: Model,
    inputs: Inputs,
    kept: KeptSet | None,
    device: torch.device,
    stable: bool = True,
    top: int = 1,
) -> pa.Table:
    """The model's kept set tells which inputs are unfamiliar, and how far predictions can move."""
    model, (samples, X, labelled) = moved_fields(model, device), inputs
    predicted = model.predict(X)
    columns: dict[str, Any] = {
        "id": list(samples.ids or range(len(X))),
        "prediction": predicted.tolist(),
    }
    more: dict[str, Any] = {}
    if model.target:
        columns |= _ranges(model, kept, X, predicted)
    else:
        if stable and kept is not None:
            columns["stable"] = _stable(kept, moved(X, model.coef.device), predicted)
        more = _ranks(model, X, top)
        columns["probability"] = more.pop("probability")
    if samples.lines is not None:
        columns["line"] = list(samples.lines)
    if labelled is not None:
        _say_accuracy(model, samples, labelled, predicted.tolist())
    return pa.table(columns | {"unfamiliar": _unfamiliar(kept, X)} | more)


def ranked(model: Model, X: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's classes, with the predicted one first, and any probabilities of those."""
    count, scores = len(model.classes), model.scores_by_row(X)
    parts = batch_slices(len(scores), 16 * scores.shape[1], device=scores.device)
    votes = [class_scores(scores[own], count, model.multi_class).cpu() for own in parts]
    merits, chances = torch.cat(votes).numpy(), None
    if model.calibration is not None:
        chances = model.calibration.in_batches(scores, count, model.multi_class).astype(float)
    is_first = np.arange(count) == merits.argmax(1)[:, None]
    order = np.lexsort([-merits, *([] if chances is None else [-chances]), ~is_first])
    return order, None if chances is None else np.take_along_axis(chances, order, 1)


def _ranges(model: Model, kept: KeptSet | None, X: Tensor, predicted: np.ndarray) -> dict[str, Any]:
    if kept is None:
        log.info("The predictions have no ranges, since the model's kept set is not beside it.")
    elif reason := why_no_ranges(kept):
        log.info("%s", reason)
    else:
        low, high = ranges(kept, moved(X, model.coef.device))
        return {"low": low, "high": high}
    return dict.fromkeys(["low", "high"], pa.nulls(len(predicted), pa.float64()))


def _stable(kept: KeptSet, X: Tensor, predicted: np.ndarray) -> Any:
    if reason := why_no_ranges(kept):
        log.info("%s", reason)
        return pa.nulls(len(X), pa.bool_())
    found = sure_to_be(kept, X, predicted)  # a refit outside the shift may differ from all within
    log.info("%s", f"No covered shift can change {found.sum():,} of the predictions.")
    return found


def _ranks(model: Model, X: Tensor, top: int) -> dict[str, Any]:
    (order, chances), columns = ranked(model, X), dict[str, Any]()
    if chances is None:
        log.info("The predictions have no probabilities, since the model has not been calibrated.")
    for rank, places in enumerate(order.T[:top]):
        suffix = f"_{rank + 1}" * bool(rank)
        if rank:
            columns[f"prediction{suffix}"] = np.array(model.classes)[places].tolist()
        columns[f"probability{suffix}"] = (
            pa.nulls(len(X), pa.float64()) if chances is None else chances[:, rank].round(6)
        )
    return columns


def _unfamiliar(kept: KeptSet | None, X: Tensor) -> Any:
    if kept is None or kept.reach is None:
        log.info("No input is marked as unfamiliar, which takes a run's kept set and its samples.")
        return pa.nulls(len(X), pa.bool_())
    found = is_unfamiliar(kept, X)
    log.info("%s", f"{found.sum():,} of the inputs are unfamiliar: far from every kept sample.")
    return found


def write_predictions(table: pa.Table, stage: Path, folder: Path) -> None:
    write_table(stage / PREDICTIONS, table)
    log.info("%s", f"{len(table):,} predictions: {folder / PREDICTIONS}")


def _labelled(model: Model, inputs: Any, options: Options) -> Samples | None:
    """Only the command's user sees the accuracy, and only an input with labels has one."""
    is_asked = any(options.dataset.get(key) is not None for key in ("label", "labels"))
    if not (is_asked or log.isEnabledFor(logging.INFO)):
        return None
    try:
        with quietly():  # the other reading gives the same warnings
            return model.intake.read(inputs, options.dataset, labelled=True)
    except InputError:
        if is_asked:
            raise
        return None


def _say_accuracy(model: Model, wanted: Samples, labelled: Samples, predicted: list[Any]) -> None:
    labels = np.asarray(labelled.labels).tolist()
    if len(labels) < len(predicted):
        places: dict[Any, int] = {
            own: row for row, own in enumerate(wanted.lines or wanted.ids or ())
        }
        keys: Sequence[Any] = labelled.lines or [
            own.partition("/")[2] for own in labelled.ids or ()
        ]
        predicted = [predicted[places[key]] for key in keys if key in places]
    if model.target:
        if len(labels) == len(predicted):
            words = error_words(**errors(np.array(labels, float), np.array(predicted)))
            log.info("%s", f"Mean error: {words} on {len(labels):,} labelled samples.")
        return
    found = {label: position_of(label, model.classes) for label in set(labels)}
    known = {label: model.classes[place] for label, place in found.items() if place is not None}
    if known and len(labels) == len(predicted):
        right = sum(known.get(label) == own for label, own in zip(labels, predicted, strict=True))
        strangers = sum(label not in known for label in labels)
        more = f", of which {strangers:,} are of no class of the model" * bool(strangers)
        log.info(
            "%s", f"Accuracy: {right / len(labels):.1%} on {len(labels):,} labelled samples{more}."
        )
