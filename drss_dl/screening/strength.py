"""Choosing λ by accuracy on samples that were not trained on."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from drss_dl._support.inputs import Samples
from drss_dl.svm.fit import fit_svm

POWERS = np.arange(-3, 2.6, 0.5)  # of ten, times a typical row's squared norm
WIDE_POWERS = np.arange(-2, 0.6, 0.5)  # where the pairs are separable, no others differ or compete
ROUGH = 1e-5  # a gap that changes no prediction to speak of
FOLDS = 5


def grid_for(X: Tensor | None, mean_weight: float, smallest: bool) -> list[float]:
    """X is None for a kernel."""
    typical = 1.0 if X is None else X.double().square().sum(1).median().item() + 1
    return [
        float(f"{v:.2g}")
        for v in typical * mean_weight * 10 ** (WIDE_POWERS if smallest else POWERS)
    ]


def pairs_are_separable(n: int, width: int, n_classes: int, scheme: str) -> bool:
    return (scheme == "ovo" or n_classes == 2) and 2 * n / n_classes < width


def pick(grid: list[float], correct: np.ndarray, smallest: bool) -> float:
    """Of the values within a standard error of the best, the one that certifies most.

    That is the largest, unless the pairs have fewer rows than columns. A small λ then leaves no
    sample inside the margin, and so nothing for a shift to pull on.
    """
    accuracies = correct.mean(1)
    best = accuracies.max()
    as_good = np.flatnonzero(accuracies >= best - (best * (1 - best) / correct.shape[1]) ** 0.5)
    return grid[as_good[0 if smallest else -1]]


def folds(labels: np.ndarray, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The positions to train on and to hold out, with each class spread evenly."""
    order = np.random.default_rng(seed).permutation(len(labels))
    order = order[labels[order].argsort(kind="stable")]
    fold = np.arange(len(order)) % count
    for number in range(min(count, len(order))):
        yield np.sort(order[fold != number]), order[fold == number]


def cross_validated_lam(samples: Samples, weights: Tensor, **terms: Any) -> float:
    """`terms` are the loss, the kernel and `multi_class`."""
    X, targets, kernel = samples.X, samples.targets.cpu().numpy(), terms["kernel"]
    smallest = not kernel and pairs_are_separable(
        len(X), X.shape[1], len(samples.classes), terms["multi_class"]
    )
    grid, correct = grid_for(None if kernel else X, weights.mean().item() or 1, smallest), []
    for rest, held in folds(targets, FOLDS, 0):
        own = X[:, rest.tolist()] if kernel and kernel.name == "precomputed" else X
        if len(set(targets[rest])) > 1:
            with warnings.catch_warnings(action="ignore"):  # these fits are not the user's
                fit = fit_svm(
                    own[rest.tolist()],
                    targets[rest],
                    grid,
                    weights[rest.tolist()],
                    tol=ROUGH,
                    **terms,
                )
            correct.append(fit.predict(own[held.tolist()]) == targets[held])
    return (
        pick(grid, np.concatenate(correct, axis=1), smallest) if correct else grid[len(grid) // 2]
    )
