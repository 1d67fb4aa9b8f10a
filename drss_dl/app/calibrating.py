"""A run's probabilities: fitted on held-out samples, which its roster keeps for later models."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from drss_dl._support.inputs import factors_of
from drss_dl.app.scoring import calibration_rows
from drss_dl.app.screening import Screening
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import known_targets
from drss_dl.sources.roster import Roster
from drss_dl.svm.calibration import Calibration


def first_calibrated(model: Model, run: Screening) -> Model:
    """From the held-out samples, and from the folds too if those are few."""
    data, parts = run.data, []
    if len(rows := calibration_rows(data)):
        parts.append((rows, torch.atleast_2d(model.decision_function(run.embeddings[rows])).T))
    if (folds := run.trials.get("folds")) and folds.scores is not None:
        known = ~folds.scores.isnan().any(1)
        parts.append((folds.rows[known.numpy()], folds.scores[known]))
    if not sum(len(own) for own, _ in parts):
        return model
    rows, scores = np.concatenate([own for own, _ in parts]), torch.cat([s for _, s in parts])
    weights = None if data.read_weights is None else torch.tensor(data.read_weights[rows])
    terms = known_targets(data.labels[rows], model.classes), len(model.classes), model.multi_class
    return replace(model, calibration=Calibration.fit(scores, *terms, weights))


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
