"""Probabilities from an SVM's scores, by a scale and a bias for each class."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

RIDGE = 0.05  # keeps the scale finite where the held-out samples are all told apart


class Calibration(NamedTuple):
    """A pair's odds are exp(scale × score), and the pairs are joined as by Price et al. (1994)."""

    scale: float
    bias: np.ndarray  # (K,)

    @classmethod
    def fit(
        cls, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, n_classes: int
    ) -> Self:
        """From (n, P) scores of samples that the models which gave them were not trained on."""

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            odds, slopes = _log_odds(scores, values[0], n_classes)
            logs = log_softmax(odds + values[1:], axis=1)
            miss = (np.exp(logs) - np.eye(n_classes)[targets]) * weights[:, None]
            total = -weights @ logs[np.arange(len(logs)), targets] + RIDGE * values @ values
            return total, np.append((miss * slopes).sum(), miss.sum(0)) + 2 * RIDGE * values

        bounds = [(0, None), *[(None, None)] * n_classes]
        found = minimize(loss, np.append(1.0, np.zeros(n_classes)), jac=True, bounds=bounds).x
        return cls(float(found[0]), found[1:])

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        odds = _log_odds(scores, self.scale, len(self.bias))[0]
        result: np.ndarray = np.exp(log_softmax(odds + self.bias, axis=1))
        return result


def _log_odds(scores: np.ndarray, scale: float, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, K): −log(1 + Σ exp(−scale × the class's score against each other)), and its slope."""
    negative, positive = np.triu_indices(n_classes, 1)
    odds, slopes = np.empty((2, len(scores), n_classes))
    for own in range(n_classes):
        leads = np.c_[
            np.zeros(len(scores)), scores[:, positive == own], -scores[:, negative == own]
        ]
        logs = log_softmax(-scale * leads, axis=1)
        odds[:, own], slopes[:, own] = logs[:, 0], (np.exp(logs) * leads).sum(1)
    return odds, slopes
