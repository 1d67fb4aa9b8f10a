"""The table of predictions: one row for each row of the input."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import moved, moved_fields, position_of
from drss_dl._support.logs import quietly
from drss_dl._support.names import known_targets
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.score_range import why_no_ranges
from drss_dl.models.model import Model
from drss_dl.runs.names import PREDICTIONS
from drss_dl.runs.regression import errors, ranges
from drss_dl.runs.regression_text import error_words
from drss_dl.runs.requests import Options
from drss_dl.runs.stability import sure_to_be
from drss_dl.samples.samples import Samples

log = logging.getLogger(__name__)


def predictions(
    model: Model, inputs: Any, options: Options, kept: KeptSet | None = None
) -> pa.Table:
    """With a kept set, it says which predictions are stable, or how far they can move."""
    model, intake = moved_fields(model, options.work.device), model.intake
    labelled, wanted = (
        _labelled(model, inputs, options),
        intake.read(inputs, options.dataset, labelled=False),
    )
    X = intake.embed(wanted, options.work)[:]
    predicted = model.predict(X)
    columns: dict[str, Any] = {
        "id": list(wanted.ids or range(len(X))),
        "prediction": predicted.tolist(),
    }
    columns |= (_ranges if model.target else _confidence)(model, kept, X, predicted)
    if wanted.lines is not None:
        columns["line"] = list(wanted.lines)
    if labelled is not None:
        _say_accuracy(model, wanted, labelled, predicted.tolist())
    return pa.table(columns)


def _ranges(model: Model, kept: KeptSet | None, X: Tensor, predicted: np.ndarray) -> dict[str, Any]:
    if kept is None or kept.model.target != model.target:
        log.info("The predictions have no ranges, since the model's kept set is not beside it.")
    elif reason := why_no_ranges(kept):
        log.info("%s", reason)
    else:
        low, high = ranges(kept, moved(X, model.coef.device))
        return {"low": low, "high": high}
    return dict.fromkeys(["low", "high"], pa.nulls(len(predicted), pa.float64()))


def _confidence(
    model: Model, kept: KeptSet | None, X: Tensor, predicted: np.ndarray
) -> dict[str, Any]:
    columns, blank = dict[str, Any](), pa.nulls(len(X), pa.float64())
    if kept is not None and (reason := why_no_ranges(kept)):
        columns["stable"] = blank.cast(pa.bool_())
        log.info("%s", reason)
    elif kept is not None:  # a refit outside the shift may disagree with all within it
        columns["stable"] = sure_to_be(kept, moved(X, model.coef.device), predicted)
        log.info(
            "%s", f"No covered shift can change {columns['stable'].sum():,} of the predictions."
        )
    columns["probability"] = blank
    if model.calibration is None:
        log.info("The predictions have no probabilities, since the model has not been calibrated.")
    else:
        own = np.arange(len(X)), known_targets(predicted, model.classes).numpy()
        columns["probability"] = np.round(model.predict_proba(X)[own].astype(float), 6)
    return columns


def write_predictions(table: pa.Table, stage: Path, folder: Path) -> None:
    write_csv(
        stage / PREDICTIONS, table.column_names, zip(*table.to_pydict().values(), strict=True)
    )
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
