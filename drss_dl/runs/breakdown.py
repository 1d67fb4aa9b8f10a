"""How a model does for each class and each group, on the samples that it is scored on."""

from typing import Any

import numpy as np

from drss_dl.runs.scoring import HeldOutPredictions
from drss_dl.runs.training_data import TrainingData


def breakdown(
    trial: HeldOutPredictions, data: TrainingData, classes: np.ndarray, proven: np.ndarray | None
) -> dict[str, Any]:
    """`proven` says which test samples are right under every covered shift."""
    from sklearn.metrics import precision_recall_fscore_support  # slow to import

    rows, (predicted,), *_ = trial
    truth = data.labels[rows]
    every = np.unique(np.concatenate([truth, classes]))  # scikit-learn takes no class such as 0.5
    codes = [every.searchsorted(own) for own in (truth, predicted, classes)]
    figures = np.transpose(
        precision_recall_fscore_support(*codes[:2], labels=codes[2], average=None, zero_division=0)
    )
    by_class = {
        str(name): {
            "precision": precision,
            "recall": recall if count else None,
            "f1": f1 if count else None,
            "n": int(count),
        }
        for name, (precision, recall, f1, count) in zip(classes, figures.tolist(), strict=True)
    }
    names, places = np.unique(
        truth if data.groups is None else data.groups[rows], return_inverse=True
    )
    sizes = np.bincount(places)
    right = (np.bincount(places, truth == predicted) / sizes).tolist()
    least = (
        [None] * len(names) if proven is None else (np.bincount(places, proven) / sizes).tolist()
    )
    by_group = {
        str(name): {"accuracy": accuracy, "least_accuracy": bound, "n": size}
        for name, accuracy, bound, size in zip(names, right, least, sizes.tolist(), strict=True)
    }
    return {
        "macro_f1": float(
            figures[np.isin(classes, [*np.unique(truth), *np.unique(predicted)]), 2].mean()
        ),
        "by_class": by_class,
        "by_group": by_group,
        "groups_are_classes": data.groups is None,
        "worst_group": str(names[np.argmin(right)]),
        "worst_group_accuracy": min(right),
    }
