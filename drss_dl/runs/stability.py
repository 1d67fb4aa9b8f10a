"""Which of a run's predictions no covered shift can change."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import device_of, moved
from drss_dl._support.memory import batch_slices
from drss_dl._support.names import known_targets
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.score_range import ScoreRanges, why_no_ranges
from drss_dl.runs.training_data import TrainingData


def sure_to_be(kept: KeptSet, X: Tensor, labels: Any) -> np.ndarray:
    """Whether each row is proven to get this label under every covered shift."""
    return _agree(ScoreRanges(kept, 1, device_of(X)), X, labels)


def proven_right(
    kept: KeptSet, embeddings: Any, data: TrainingData, effort: float, device: torch.device
) -> np.ndarray | None:
    """Which test samples get their label under every covered shift. None without any."""
    rows = data.split.test
    if not len(rows) or why_no_ranges(kept):
        return None
    ranges, correct = ScoreRanges(kept, effort, device), []
    for part in batch_slices(
        len(rows), kept.embeddings.shape[1] + 2 * kept.model.intercept.numel()
    ):
        X, labels = moved(embeddings[rows[part]], device), data.labels[rows[part]]
        correct.append(_agree(ranges, X, labels))
    return np.concatenate(correct)


def _agree(ranges: ScoreRanges, X: Tensor, labels: Any) -> np.ndarray:
    return (
        ranges.stable_targets(X).cpu() == known_targets(labels, ranges.kept.model.classes)
    ).numpy()
