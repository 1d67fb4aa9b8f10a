"""Estimating class factors from unlabelled samples, by black box shift estimation.

The method is that of Lipton, Wang and Smola (2018). If only the classes' shares change, the shares
of a fixed model's predictions are its confusion matrix times the new shares of the classes.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from drss_dl._support.errors import InputError

DRAWS = 400
COVERAGE = 0.95
LEAST_SEPARATION = 0.05  # the confusion matrix's smallest singular value


class HeldOut(NamedTuple):
    """How one fixed model did on samples that it was not fitted on."""

    counts: Tensor  # (K, K) by predicted class, and then by true class
    coef: Tensor
    intercept: Tensor


class Estimate(NamedTuple):
    """A class's or a region's factor, with a 95% interval."""

    factor: float
    low: float
    high: float


def estimate_factors(
    counts: np.ndarray, predicted: np.ndarray, totals: np.ndarray
) -> list[Estimate]:
    """From held-out counts, the target's predictions a class, and the training weight a class."""
    sizes = counts.sum(0)
    if not (sizes.all() and totals.all()):
        raise InputError(
            "Some class has no held-out or no training sample, so its factor is unknown."
        )
    confusion, shares = counts / sizes, predicted / predicted.sum()
    if np.linalg.svd(confusion, compute_uv=False)[-1] < LEAST_SEPARATION:
        raise InputError(
            "The model confuses some classes too much for their factors to be estimated."
        )
    random = np.random.default_rng(0)

    def resampled() -> np.ndarray:
        noisy = random.multinomial(sizes, confusion.T).T / sizes
        return _class_shares(noisy, random.multinomial(predicted.sum(), shares) / predicted.sum())

    draws = np.array([resampled() for _ in range(DRAWS)])
    ends = np.quantile(draws, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], axis=0)
    factors = np.vstack([_class_shares(confusion, shares), ends]) * totals.sum() / totals
    return [Estimate(*column) for column in factors.T.tolist()]


def _class_shares(confusion: np.ndarray, shares: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls  # slow to import

    solution: np.ndarray = nnls(confusion, shares)[0]
    return solution / solution.sum()
