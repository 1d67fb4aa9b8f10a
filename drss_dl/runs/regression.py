"""What a regression has in place of accuracies: its errors, in the target's own units."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import moved
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.score_range import why_no_ranges
from drss_dl.runs.scoring import MAX_PROBED, HeldOutPredictions, scoring_splits, standardised
from drss_dl.runs.settings import Settings
from drss_dl.runs.training_data import TrainingData

RIDGE_PENALTIES = 10.0 ** np.arange(-3, 6)


def errors(truth: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
    """R² is None if the truth does not vary."""
    residuals = truth - predicted
    return {
        "mae": float(np.abs(residuals).mean()),
        "r2": float(1 - np.square(residuals).mean() / truth.var()) if np.ptp(truth) else None,
    }


def ranges(kept: KeptSet, X: Tensor, effort: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    low, high = (torch.as_tensor(own).cpu().numpy() for own in kept.score_range(X, effort=effort))
    return low, high


def error_figures(
    trial: HeldOutPredictions,
    trials: Mapping[str, HeldOutPredictions],
    kept: KeptSet,
    data: TrainingData,
    embeddings: Tensor,
    effort: float | None,
    device: torch.device,
) -> dict[str, Any]:
    """`trial` is the one to report. With an `effort`, the test error is bounded over the shift."""
    rows, (predicted,), *_ = trial
    truth, most = data.labels[rows], None
    if effort is not None and "test" in trials and not why_no_ranges(kept):
        low, high = ranges(kept, moved(embeddings[rows], device), effort)
        most = float(np.maximum(truth - low, high - truth).mean())
    groups = None if data.groups is None else data.groups[rows]
    if groups is None and kept.region_map is not None:
        groups = kept.region_map.locate(embeddings[rows].cpu().double())[0].numpy()
    by_group = {
        str(name): {
            "mae": float(np.abs(residuals).mean()),
            "bias": -float(residuals.mean()),
            "n": len(residuals),
        }
        for name in (() if groups is None else np.unique(groups))
        for residuals in [(truth - predicted)[groups == name]]
    }
    of_splits = {
        f"{name}_mae": own and errors(data.labels[own.rows], own.predicted[0])["mae"]
        for name in ("validation", "test")
        for own in [trials.get(name)]
    }
    return errors(truth, predicted) | {
        **of_splits,
        "accuracy_method": trial.method,
        "n_scored": len(rows),
        "most_test_mae": most,
        "by_group": by_group,
        "groups_are_regions": data.groups is None,
        "worst_group": max(by_group, key=lambda name: by_group[name]["mae"], default=None),
    }


def baselines(data: TrainingData, rows: np.ndarray, settings: Settings) -> dict[str, Any]:
    """Of the median and of a ridge regression before any head, on the rows that score the model."""
    median = np.median(data.labels[data.split.train])
    ridge = dict.fromkeys(["mae", "r2"])
    if data.features.numel() <= MAX_PROBED:
        ridge = _ridge_errors(data, scoring_splits(data, rows, settings.seed), settings)
    return {f"ridge_{name}": value for name, value in ridge.items()} | {
        "median_mae": float(np.abs(data.labels[rows] - median).mean())
    }


def _ridge_errors(
    data: TrainingData, splits: Iterable[tuple[np.ndarray, np.ndarray]], settings: Settings
) -> dict[str, Any]:
    from sklearn.linear_model import RidgeCV  # slow to import

    X, parts = data.features.double().numpy(), []
    for rest, held in splits:
        if len(rest) < 2:
            return dict.fromkeys(["mae", "r2"])
        own = standardised(X, rest, settings)
        weights = None if data.weights is None else data.weights[rest]
        ridge = RidgeCV(RIDGE_PENALTIES).fit(own[rest], data.labels[rest], weights)
        parts.append((data.labels[held], ridge.predict(own[held])))
    return errors(*np.concatenate(parts, axis=1))
