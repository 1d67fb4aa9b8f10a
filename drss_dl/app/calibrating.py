"""A run's probabilities: fitted on held-out samples, which its roster keeps for later models."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from drss_dl._support.inputs import factors_of
from drss_dl.app.screening import Screening
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import known_targets
from drss_dl.sources.roster import Roster
from drss_dl.svm.calibration import Calibration

MOST_SAMPLES = 5000


def calibration_rows(run: Screening) -> np.ndarray:
    """The test samples serve only if there are no others."""
    _, validation, test = run.data.split
    rows: np.ndarray = validation if len(validation) else test
    return rows[:: len(rows) // MOST_SAMPLES + 1]


def first_calibrated(model: Model, run: Screening) -> Model:
    if len(rows := calibration_rows(run)):
        weights = None if run.data.read_weights is None else run.data.read_weights[rows]
        return model.calibrated(run.embeddings[rows], run.data.labels[rows], weights)
    rows, _, _, scores = run.trials["folds"]
    if scores is None or not (known := ~scores.isnan().any(1)).any():
        return model
    terms = known_targets(run.data.labels[rows], model.classes)[known], len(model.classes)
    return replace(model, calibration=Calibration.fit(scores[known], *terms, model.multi_class))


def calibrated_again(model: Model, roster: Roster | None, class_factors: Any = None) -> Model:
    """The held-out samples are weighted as the classes now are."""
    if roster is None:
        return model
    rows = np.flatnonzero((roster.split > 0) & np.isin(roster.serials, roster.embedded))
    if not len(rows := rows[np.isin(roster.labels[rows], model.classes)]):
        return model
    X, labels = (
        roster.embeddings[roster.embedded.searchsorted(roster.serials[rows])],
        roster.labels[rows],
    )
    weights = factors_of(class_factors or {}, model.classes, "class")[
        known_targets(labels, model.classes)
    ]
    return model.calibrated(
        X, labels, weights * (1 if roster.weights is None else torch.tensor(roster.weights[rows]))
    )


def remarks_on(model: Model) -> list[str]:
    remark = "It has no probabilities: no held-out samples were at hand to calibrate it."
    return [remark] * (model.calibration is None)
