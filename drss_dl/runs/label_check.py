"""Finding the labels that models which did not see them disagree with."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from drss_dl.keeping.kept_set import KeptSet
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.discriminant import Discriminants
from drss_dl.runs.evaluation import Trials
from drss_dl.runs.scoring import LEAST_SAMPLE, MOST_CALIBRATING, cross_validate
from drss_dl.runs.settings import Settings
from drss_dl.runs.suspects import Suspects
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import Roster
from drss_dl.screening.strength import FOLDS, folds
from drss_dl.svm.calibration import Calibration

FITTED_VALUES = 2**24  # of larger data, the discriminants are fitted to a sample
OUTLYING = 4.5  # times the median error: three standard deviations, if the errors are normal


def find_suspects(
    data: TrainingData, trials: Trials, lam: float, settings: Settings, is_seen: bool
) -> Suspects:
    """`is_seen`: the data's features have learnt its labels. Those before a head have not."""
    if settings.is_regression:
        found = _outliers(data, trials, lam, settings)
    else:
        found = _misfits(data, settings)
    return replace(found, is_seen=is_seen)


def carried_over(suspects: Suspects, earlier: KeptSet, roster: Roster, batch: Archive) -> Suspects:
    """After an update that cannot search afresh. The earlier model has not seen the batch."""
    model, rows = earlier.model, batch.rows
    own = suspects.only(earlier.roster.labels(suspects.rows) == roster.labels(suspects.rows))
    labels, more = roster.labels(rows), []
    if len(rows) and model.target:
        more.append(_beyond(own.limit, rows, labels, model.predict(batch.X[:])))
    elif (is_known := np.isin(labels, model.classes)).any():
        classes, scheme = np.array(model.classes), model.multi_class
        scores = model.scores_by_row(batch.only(is_known).X[:]).cpu()
        targets = classes.searchsorted(labels[is_known])
        calibration = model.calibration or Calibration.fit(
            scores, torch.from_numpy(targets), len(classes), scheme
        )
        chances = calibration.in_batches(scores, len(classes), scheme)
        more.append(_outvoted(rows[is_known], targets, chances, classes))
    return own.joined(more).still_open(roster)


def _misfits(data: TrainingData, settings: Settings) -> Suspects:
    places = np.sort(np.concatenate(data.split))
    classes, targets = np.unique(data.labels[places], return_inverse=True)
    copies, fold = places if data.copies is None else data.copies[places], np.zeros_like(places)
    for number, (_, held) in enumerate(folds(targets, FOLDS, settings.seed, copies)):
        fold[held] = number
    X, parts = StoredRows.of(data.features).subset(places), []
    order = np.random.default_rng(0).permutation(len(X))
    some = np.sort(order[: max(FITTED_VALUES // X.width, LEAST_SAMPLE)])
    known = X[some].cpu(), torch.from_numpy(targets[some]), torch.from_numpy(fold[some])
    models = Discriminants.fit(*known, len(classes), settings.kernel)
    calibration = _calibration(
        models, *(own[:: len(some) // MOST_CALIBRATING + 1] for own in known)
    )
    for span, rows in X.batches("Checking the labels"):
        own = torch.from_numpy(fold[span])
        chances = calibration.in_batches(models.scores(rows.cpu(), own), len(classes), "ovr")
        # No model can agree with a class that it has never met.
        is_met = (models.counts[own, targets[span]] > 0).numpy()
        found = data.rows[places[span]][is_met], targets[span][is_met], chances[is_met]
        parts.append(_outvoted(*found, classes))
    return parts[0].joined(parts[1:])


def _calibration(models: Discriminants, X: Tensor, targets: Tensor, fold: Tensor) -> Calibration:
    is_met = models.counts[fold, targets] > 0
    return Calibration.fit(models.scores(X, fold), targets, models.counts.shape[1], "ovr", is_met)


def _outvoted(
    rows: np.ndarray, targets: np.ndarray, chances: np.ndarray, classes: np.ndarray
) -> Suspects:
    own = chances[np.arange(len(rows)), targets].astype(float)
    return Suspects(rows, classes[chances.argmax(1)], 1 - own).only(chances.max(1) > own)


def _outliers(data: TrainingData, trials: Trials, lam: float, settings: Settings) -> Suspects:
    if "folds" not in trials:
        trials = trials | {"folds": cross_validate(data, [lam], settings)}
    places = np.concatenate([trial.rows for trial in trials.values()])
    predicted = np.concatenate([trial.predicted[0] for trial in trials.values()])
    labels = data.labels[places]
    limit = max(OUTLYING * np.median(np.abs(labels - predicted)), 0.1 * labels.std())
    return _beyond(float(limit), data.rows[places], labels, predicted).joined([])


def _beyond(limit: float, rows: np.ndarray, labels: np.ndarray, predicted: np.ndarray) -> Suspects:
    errors = np.abs(labels - predicted)
    return Suspects(rows, predicted.astype(float), errors, limit).only(errors > limit)
