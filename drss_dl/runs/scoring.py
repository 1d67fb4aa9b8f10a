"""Predictions on samples that were not trained on: for the accuracy, and for choosing λ."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import working_device
from drss_dl.models.encoder import Encoder
from drss_dl.rows.stored_rows import SMALL_VALUES, StoredRows
from drss_dl.runs.settings import Settings, loss_terms
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.splits import Split
from drss_dl.screening.strength import (
    FOLDS,
    ROUGH,
    best_to_screen,
    equally_accurate,
    equally_close,
    folds,
    grid_for,
    pairs_are_separable,
)
from drss_dl.svm.fit import fit_l1_svm, fit_svm

log = logging.getLogger(__name__)

FOLDS_WITH_A_HEAD = 3
FEW = 500  # held-out samples, below which cross-validation chooses λ and calibrates
PROBE_FREEDOM = 30  # scikit-learn's C, for rows of unit length
MAX_PROBED = 5e7  # numbers
HEAD_VALUES = 2**26  # of rows on disk, a head is trained on a sample of so many numbers
LEAST_SAMPLE = MOST_CALIBRATING = 5000


class HeldOutPredictions(NamedTuple):
    """Held-out samples, with what one model or each of several made of them."""

    rows: np.ndarray
    predicted: np.ndarray  # (models, rows)
    method: str
    scores: Tensor | None = None  # (rows, P) of one model's folds: NaN where one lacked a class


def embed(data: TrainingData, rows: np.ndarray, settings: Settings) -> tuple[Any, Encoder | None]:
    """Every sample's embedding, under a head that is trained on these rows if the run has one."""
    if settings.head is None:
        square = settings.is_gram and len(data.features) == data.features.shape[1]
        if data.encoder is None or data.encoder.backbone is None:
            return data.features[:, rows] if square else data.features, data.encoder
        encoder = data.encoder.rounding_where_harmless(data.features)
        return encoder.as_stored(data.features), encoder
    from drss_dl.runs.finetune import finetune  # tables need not wait for Lightning

    if not isinstance(data.features, StoredRows):
        encoder = finetune(data, rows, settings)
        return encoder.project(data.features), encoder
    sample = _sample(data, data.features, HEAD_VALUES)[0]
    encoder = finetune(sample, sample.split.train, settings)
    narrow = encoder.project(data.features)
    streams = narrow.numel() > SMALL_VALUES or settings.memory_limit is not None
    return narrow if streams else narrow[:], encoder


def _sample(
    data: TrainingData, X: StoredRows, values: int = SMALL_VALUES
) -> tuple[TrainingData, np.ndarray]:
    """Some of the rows, in memory, with weights that stand for all of them, and their positions."""
    n, random = len(X), np.random.default_rng(0)
    count = min(n, max(values // X.width, LEAST_SAMPLE))
    rows = np.sort(random.choice(n, count, replace=False))
    split = Split(*(np.flatnonzero(np.isin(rows, part)) for part in data.split))
    weights = (np.ones(count) if data.weights is None else data.weights[rows]) * n / count
    own = {"features": X[rows], "labels": data.labels[rows], "split": split, "weights": weights}
    own["copies"] = None if data.copies is None else data.copies[rows]
    return replace(data, **own, key=f"{data.key} {count}"), rows  # type: ignore[arg-type]


def calibration_rows(data: TrainingData) -> np.ndarray:
    """The test samples serve only if there are no others."""
    _, validation, test = data.split
    rows: np.ndarray = validation if len(validation) else test
    return rows[:: len(rows) // MOST_CALIBRATING + 1]


def choose_lam(data: TrainingData, X: Any, settings: Settings) -> float:
    if isinstance(data.features, StoredRows):
        data, rows = _sample(data, data.features)
        X = X[rows]
    train, scheme = (
        data.split.train,
        settings.multi_class if settings.screen == "samples" else "ovr",
    )
    smallest = not (settings.kernel or settings.is_regression) and pairs_are_separable(
        len(train), X.shape[1], len(np.unique(data.labels)), scheme
    )
    weight = 1 if data.weights is None else data.weights[train].mean()
    grid = grid_for(None if settings.kernel else X[train], weight, smallest)
    if len(rows := data.split.validation) >= FEW:
        trial = HeldOutPredictions(
            rows, _predict(data, X, train, rows, grid, settings)[0], "the validation split"
        )
    else:
        trial = cross_validate(data, grid, settings)
    if settings.is_regression:
        lam = equally_close(grid, np.abs(trial.predicted - data.labels[trial.rows]))[-1]
    else:
        lams = equally_accurate(grid, trial.predicted == data.labels[trial.rows])
        if settings.screen == "features":
            lam = lams[0 if smallest else -1]
        else:
            lam = best_to_screen(lams, _fitter(data, X, train, settings), smallest)
    log.info("Chose λ = %g, from %g to %g, by %s.", lam, grid[0], grid[-1], trial.method)
    return lam


def cross_validate(
    data: TrainingData, lams: Sequence[float], settings: Settings
) -> HeldOutPredictions:
    """Each fold trains its own head, which would otherwise have seen the held-out labels."""
    if isinstance(data.features, StoredRows):
        sample, rows = _sample(data, data.features)
        found = cross_validate(sample, lams, settings)
        method = f"{found.method} on {len(rows):,} of the samples"
        return found._replace(rows=rows[found.rows], method=method)
    count = FOLDS_WITH_A_HEAD if settings.head else FOLDS
    splits = list(_folds(data, count, settings.seed))
    parts = [
        _predict(data, embed(data, rest, settings)[0], rest, held, lams, settings)
        for rest, held in splits
    ]
    rows = np.concatenate([held for _, held in splits])
    predicted, scores = np.concatenate([own for own, _ in parts], axis=1), None
    if whole := [own for _, own in parts if own is not None]:
        blanks = (
            whole[0].new_full((len(held), whole[0].shape[1]), torch.nan) for _, held in splits
        )
        scores = torch.cat(
            [b if own is None else own for (_, own), b in zip(parts, blanks, strict=True)]
        )
    return HeldOutPredictions(rows, predicted, f"{count}-fold cross-validation", scores)


def _folds(data: TrainingData, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    train = data.split.train
    copies = train if data.copies is None else data.copies[train]
    if len(np.unique(copies)) < 2:
        raise InputError("All the training samples are copies of one.")
    found = folds(data.labels[train], count, seed, copies)
    return ((train[rest], train[held]) for rest, held in found)


def scoring_splits(
    data: TrainingData, rows: np.ndarray, seed: int
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """What to train on and to hold out, for another model to be scored on these rows."""
    crossed = np.isin(rows, data.split.train).any()
    return _folds(data, FOLDS, seed) if crossed else [(data.split.train, rows)]


def standardised(X: np.ndarray, rows: np.ndarray, settings: Settings) -> np.ndarray:
    """By these rows: a table's columns each alone, and other features all alike."""
    spread = X[rows].std(0) if settings.data.kind == "table" else X[rows].std(0).mean()
    return np.asarray((X - X[rows].mean(0)) / np.where(spread > 0, spread, 1))


def probe_accuracy(data: TrainingData, rows: np.ndarray, settings: Settings) -> float | None:
    """Of a softmax regression on the features before any head, on the rows that score the SVM."""
    from sklearn.linear_model import LogisticRegression  # slow to import

    stored = isinstance(data.features, StoredRows)
    if stored or settings.kernel or data.features.numel() > MAX_PROBED:
        return None
    X, correct = data.features.float().numpy(), []
    data = replace(data, labels=np.unique(data.labels, return_inverse=True)[1])  # it takes no 0.5
    for rest, held in scoring_splits(data, rows, settings.seed):
        if len(set(data.labels[rest].tolist())) < 2:
            return None
        own = standardised(X, rest, settings)
        probe = LogisticRegression(C=min(1, PROBE_FREEDOM / X.shape[1]), max_iter=100)
        with warnings.catch_warnings(action="ignore"):  # it need not converge to the last digit
            probe.fit(
                own[rest], data.labels[rest], None if data.weights is None else data.weights[rest]
            )
        correct += (probe.predict(own[held]) == data.labels[held]).tolist()
    return float(np.mean(correct))


def _fitter(
    data: TrainingData, X: Tensor, train: np.ndarray, settings: Settings
) -> Callable[..., Any]:
    """What fits these rows as the run will, given `lam` and `tol`."""
    own = X[train].to(working_device(settings.device), torch.float64)
    labels, weights = data.labels[train], None if data.weights is None else data.weights[train]
    if settings.screen == "features":
        return partial(fit_l1_svm, own, labels, sample_weight=weights)
    options: dict[str, Any] = {
        **loss_terms(settings.loss, settings.epsilon, labels),
        "kernel": settings.kernel,
        "multi_class": settings.multi_class,
    }
    return partial(fit_svm, own, labels, sample_weight=weights, **options)


def _predict(
    data: TrainingData,
    X: Tensor,
    train: np.ndarray,
    rows: np.ndarray,
    lams: Sequence[float],
    settings: Settings,
) -> tuple[np.ndarray, Tensor | None]:
    """The labels and, of one model that has all the classes, the scores."""
    if len(set((labels := data.labels[train]).tolist())) < 2:
        return np.full((len(lams), len(rows)), labels[0]), None
    fit_at = _fitter(data, X, train, settings)
    with warnings.catch_warnings(action="ignore"):  # these fits are not the user's
        if settings.screen == "features":
            return np.array([fit_at(lam=lam, tol=ROUGH).predict(X[rows]) for lam in lams]), None
        fit = fit_at(lam=list(lams), tol=ROUGH)
    if len(lams) > 1 or len(fit.classes) < len(np.unique(data.labels[data.split.train])):
        return fit.predict(X[rows]), None
    return fit.predict(X[rows]), fit.decision_function(X[rows]).reshape(-1, len(rows)).T.cpu()
