"""What held-out samples say of a model: its figures, its probabilities and its confusions."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from drss_dl._support.inputs import CPU
from drss_dl._support.names import known_targets
from drss_dl.keeping.keep import held_out_counts
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.breakdown import breakdown
from drss_dl.runs.regression import error_figures
from drss_dl.runs.scoring import FEW, HeldOutPredictions, calibration_rows, cross_validate
from drss_dl.runs.settings import Settings
from drss_dl.runs.stability import proven_right
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import TRAIN, present
from drss_dl.svm.calibration import Calibration
from drss_dl.svm.fit import LastLayer

Trials = dict[str, HeldOutPredictions]  # "validation", "test", and "folds" if those are few


def held_out_trials(layer: LastLayer, data: TrainingData, embeddings: Any) -> Trials:
    held_out = {"validation": data.split.validation, "test": data.split.test}
    return {
        name: HeldOutPredictions(rows, _predict(layer, embeddings, rows)[None], f"the {name} split")
        for name, rows in held_out.items()
        if len(rows)
    }


def with_folds(
    trials: Trials, data: TrainingData, lam: float, settings: Settings, is_seen: bool
) -> Trials:
    """`is_seen`: the embeddings have learnt the labels, so folds would promise too much."""
    calibrates = settings.screen == "samples" and not (is_seen or settings.is_regression)
    if trials and not (calibrates and len(calibration_rows(data)) < FEW):
        return trials
    folds = cross_validate(data, [lam], settings)
    return trials | {"folds": folds if calibrates else folds._replace(scores=None)}


def scored(trials: Trials) -> HeldOutPredictions:
    """The trial whose figures are reported."""
    return next(trials[name] for name in ("test", "validation", "folds") if name in trials)


def figures(
    trials: Trials, data: TrainingData, classes: Any, proven: np.ndarray | None = None
) -> dict[str, Any]:
    def accuracy(trial: HeldOutPredictions | None) -> float | None:
        return trial and float((trial.predicted == data.labels[trial.rows]).mean())

    trial = scored(trials)
    return {
        "validation_accuracy": accuracy(trials.get("validation")),
        "test_accuracy": accuracy(trials.get("test")),
        "accuracy": accuracy(trial),
        "accuracy_method": trial.method,
        "n_scored": len(trial.rows),
        "least_test_accuracy": None if proven is None else float(proven.mean()),
    } | breakdown(trial, data, np.array(classes), proven)


def informed(kept: KeptSet, trials: Trials, data: TrainingData, embeddings: Any) -> KeptSet:
    """With the probabilities and the confusions that these trials of its model show."""
    model = kept.model
    if not trials or model.target:
        return kept
    predicted = np.concatenate([trial.predicted[0] for trial in trials.values()])
    truth = data.labels[np.concatenate([trial.rows for trial in trials.values()])]
    kept, parts = replace(kept, held_out=held_out_counts(model, predicted, truth)), []
    if model.kernel and model.kernel.name == "precomputed":
        return kept
    if len(rows := calibration_rows(data)):
        parts.append((rows, model.scores_by_row(embeddings[rows])))
    if (folds := trials.get("folds")) and folds.scores is not None:
        known = ~folds.scores.isnan().any(1)
        parts.append((folds.rows[known.numpy()], folds.scores[known]))
    if not sum(len(own) for own, _ in parts):
        return kept
    rows, scores = (
        np.concatenate([own for own, _ in parts]),
        torch.cat([own.cpu() for _, own in parts]),
    )
    targets, weights = (
        known_targets(data.labels[rows], model.classes),
        data.read_weights[rows] * _shares(kept, data, rows),
    )
    calibration = Calibration.fit(
        scores, targets, len(model.classes), model.multi_class, torch.from_numpy(weights)
    )
    return replace(kept, model=replace(model, calibration=calibration))


def evaluated(
    kept: KeptSet,
    at_hand: Archive,
    again: bool = True,
    effort: float = 0,
    device: torch.device = CPU,
) -> tuple[KeptSet, dict[str, Any]]:
    """By the held-out samples that a run keeps at hand. Unless `again`, true probabilities stay."""
    roster, model = kept.roster, kept.model
    own = at_hand.among(roster.is_live & (roster.split != TRAIN))
    data = TrainingData.of(roster, own, len(model.classes), roster.nominal())
    if not (trials := held_out_trials(model, data, own.X)):
        return kept, {}
    if again or model.calibration is None:
        kept = informed(kept, trials, data, own.X)
    if model.target:
        return kept, error_figures(
            scored(trials), trials, kept, data, own.X, effort or None, device
        )
    proven = proven_right(kept, own.X, data, effort, device) if effort else None
    return kept, figures(trials, data, model.classes, proven)


def _shares(kept: KeptSet, data: TrainingData, rows: np.ndarray) -> np.ndarray:
    """How much commoner the followed factors say that each sample has become."""
    (by_class, by_group, _), found = kept.followed, np.ones(len(rows))
    groups = data.labels if kept.roster.groups is None else data.groups
    for factors, names in (
        (by_class, data.labels),
        (by_group if kept.region_map is None else None, groups),
    ):
        if factors and names is not None:
            given = present(factors, np.unique(names).tolist())
            found = found * [given.get(name, 1) for name in names[rows].tolist()]
    return found


def _predict(layer: LastLayer, embeddings: Any, rows: np.ndarray) -> np.ndarray:
    if not isinstance(embeddings, StoredRows):
        return layer.predict(embeddings[rows])
    return np.concatenate([layer.predict(X) for _, X in embeddings.subset(rows).batches("Scoring")])
