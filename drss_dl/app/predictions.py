"""predictions.csv: one row for each row of the input."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drss_dl._support.inputs import moved
from drss_dl.app.spreadsheet import write_csv
from drss_dl.app.stability import sure_to_be
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import known_targets
from drss_dl.keeping.score_range import why_no_ranges
from drss_dl.runs.names import PREDICTIONS
from drss_dl.sources.source import NewData


def write_predictions(
    model: Model, wanted: NewData, kept: KeptSet | None, stage: Path, folder: Path
) -> Iterator[str]:
    """With a kept set, it says which predictions are stable."""
    predicted = model.predict(wanted.X)
    blank: list[Any] = [""] * len(predicted)
    columns = {"id": wanted.ids or range(len(predicted)), "prediction": predicted.tolist()}
    yield f"{len(predicted):,} predictions: {folder / PREDICTIONS}"
    if kept is not None and (reason := why_no_ranges(kept)):
        columns["stable"] = blank
        yield reason
    elif kept is not None:  # a refit outside the shift may disagree with all within it
        stable = sure_to_be(kept, moved(wanted.X, model.coef.device), predicted)
        columns["stable"] = stable.tolist()
        yield f"No covered shift can change {stable.sum():,} of them."
    columns["probability"] = blank
    if model.calibration is None:
        yield "They have no probabilities, since the model has not been calibrated."
    else:
        own = np.arange(len(predicted)), known_targets(predicted, model.classes).numpy()
        columns["probability"] = np.round(model.predict_proba(wanted.X)[own], 6).tolist()
    if wanted.lines is not None:
        columns["line"] = list(wanted.lines)
    write_csv(stage / PREDICTIONS, list(columns), zip(*columns.values(), strict=True))
