"""Choosing λ by accuracy on samples that were not trained on."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from drss_dl._support.inputs import TrainingSet
from drss_dl.rows.copies import first_equal_rows
from drss_dl.screening.search.effort import NARROW
from drss_dl.svm.fit import SVMFit, fit_svm

POWERS = np.arange(-3, 2.6, 0.5)  # of ten, times a typical row's squared norm
WIDE_POWERS = np.arange(-2, 0.6, 0.5)  # where the pairs are separable, no others differ or compete
ROUGH = 1e-5  # a gap that changes no prediction to speak of
FOLDS = 5
SPARE_ERROR = 0.01  # the most of a regression's error that is given for a larger λ
IDLE = 1e-3  # the α below which a rough solve's sample counts as outside the margin
# The share of the samples outside the margin that a tenfold λ is worth. The rules need a large
# one far more on wide rows.
WORTH, WORTH_IF_WIDE = 0.15, 0.3


def grid_for(X: Tensor | None, mean_weight: float, smallest: bool) -> list[float]:
    """X is None for a kernel."""
    typical = 1.0 if X is None else X.double().square().sum(1).median().item() + 1
    return [
        float(f"{v:.2g}")
        for v in typical * mean_weight * 10 ** (WIDE_POWERS if smallest else POWERS)
    ]


def pairs_are_separable(n: int, width: int, n_classes: int, scheme: str) -> bool:
    return (scheme == "ovo" or n_classes == 2) and 2 * n / n_classes < width


def equally_accurate(grid: list[float], correct: np.ndarray) -> list[float]:
    """The values within a standard error of the best, from each one's right predictions."""
    accuracies = correct.mean(1)
    best = accuracies.max()
    least = best - (best * (1 - best) / correct.shape[1]) ** 0.5
    return [lam for lam, accuracy in zip(grid, accuracies, strict=True) if accuracy >= least]


def best_to_screen(lams: list[float], fit: Callable[..., SVMFit], smallest: bool) -> float:
    """A larger λ lets a shift move the model less, but draws more samples inside the margin.

    Where the pairs have fewer rows than columns, the `smallest` leaves no sample inside, and so
    nothing for a shift to pull on.
    """
    if smallest or len(lams) == 1:
        return lams[0]
    with warnings.catch_warnings(action="ignore"):  # these fits are not the user's
        found = fit(lam=lams, tol=ROUGH)
    outside = (found.dual.reshape(len(lams), -1, found.dual.shape[-1]).amax(1) < IDLE).sum(1)
    worth = WORTH_IF_WIDE if found.coef.shape[-1] > NARROW else WORTH
    merits = (outside.cpu().numpy() + 1) / (1 - worth) ** np.log10(lams)
    return lams[merits.argmax()]


def folds(
    labels: np.ndarray, count: int, seed: int, copies: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The positions to train on and to hold out, with each class spread evenly.

    Samples with the same number in `copies` share a fold.
    """
    _, firsts, places = np.unique(copies, return_index=True, return_inverse=True)
    order = np.random.default_rng(seed).permutation(len(firsts))
    order = order[labels[firsts][order].argsort(kind="stable")]
    fold = (order.argsort() % count)[places]
    for number in range(min(count, len(order)) * (len(order) > 1)):
        yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)


def equally_close(grid: list[float], errors: np.ndarray) -> list[float]:
    """The values whose mean error is within a standard error of the least, and close to it."""
    means = errors.mean(1)
    noise = errors[means.argmin()].std() / errors.shape[1] ** 0.5
    most = means.min() + min(noise, SPARE_ERROR * means.min())
    return [lam for lam, mean in zip(grid, means, strict=True) if mean <= most]


def _least_error_lam(samples: TrainingSet, y: Tensor, weights: Tensor, loss: str) -> float:
    """The largest that predicts as well as any. A larger y needs a smaller λ."""
    X, target, errors = samples.X, samples.target, []
    assert target is not None
    spread = target.scaled(y).std(correction=0).item() or 1
    grid = grid_for(X, (weights.mean().item() or 1) / spread, smallest=False)
    for positions in folds(np.zeros(len(X)), FOLDS, 0, first_equal_rows(X)):
        rest, held = (own.tolist() for own in positions)
        with warnings.catch_warnings(action="ignore"):  # these fits are not the user's
            fit = fit_svm(X[rest], y[rest], grid, weights[rest], loss, epsilon=target, tol=ROUGH)
        errors.append(np.abs(fit.predict(X[held]) - y[held].cpu().numpy()))
    return equally_close(grid, np.concatenate(errors, 1))[-1] if errors else grid[len(grid) // 2]


def cross_validated_lam(samples: TrainingSet, weights: Tensor, **terms: Any) -> float:
    """`terms` are the loss, the kernel and `multi_class`."""
    if samples.values is not None:
        return _least_error_lam(samples, samples.values, weights, terms["loss"])
    X, targets, kernel = samples.X, samples.targets.cpu().numpy(), terms["kernel"]
    smallest = not kernel and pairs_are_separable(
        len(X), X.shape[1], len(samples.classes), terms["multi_class"]
    )
    grid, correct = grid_for(None if kernel else X, weights.mean().item() or 1, smallest), []
    for rest, held in folds(targets, FOLDS, 0, first_equal_rows(X)):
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
    if not correct:
        return grid[len(grid) // 2]
    lams = equally_accurate(grid, np.concatenate(correct, axis=1))
    return best_to_screen(
        lams, partial(fit_svm, X, targets, sample_weight=weights, **terms), smallest
    )
