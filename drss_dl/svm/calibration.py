"""Probabilities from an SVM's scores. The most probable class need not be the predicted one."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.classes import leads

RIDGE = 0.05  # keeps the scale finite where the held-out samples are all told apart
SPREADS = (0.0, 0.2, 0.6, 2.0)  # of the priors on the offsets, among which the evidence chooses
DOUBT = 2.0  # the log odds against any offsets, which the evidence must overcome
FITTED_VALUES = 2**24  # scores of held-out samples, beyond which a part of them serves


class Calibration(NamedTuple):
    """Pairs are joined as by Price et al. (1994), from odds of exp(sharpness × score) in each."""

    scale: float
    sharpness: float = 1.0  # for many classes in pairs
    offsets: tuple[float, ...] = ()  # one a class, or none. They undo what weights did in training

    @classmethod
    def fit(
        cls,
        scores: Tensor,
        targets: Tensor,
        n_classes: int,
        scheme: str,
        weights: Tensor | None = None,
    ) -> Self:
        """From (n, P) scores of samples that the models which gave them were not trained on."""
        from scipy.optimize import minimize_scalar  # slow to import

        some = slice(None, None, scores.numel() // FITTED_VALUES + 1)
        weights = torch.ones_like(targets) if weights is None else weights
        scores, weights = (own.detach().cpu()[some].double() for own in (scores, weights))
        weights = weights * weights.count_nonzero() / weights.sum().clamp(min=1e-300)
        known = targets.cpu()[some].numpy(), weights.numpy()
        own = leads(scores, n_classes).float() if scheme == "ovo" else scores
        found: list[tuple[float, Self]] = []

        def cost(log_sharpness: float) -> float:
            sharpness = math.exp(log_sharpness)
            logits = _logits(own, n_classes, sharpness).double().numpy()
            least, scale, offsets = min(_regress(logits, *known, spread) for spread in SPREADS)
            found.append((least + RIDGE * sharpness**2, cls(scale, sharpness, offsets)))
            return found[-1][0]

        if scheme == "ovo" and n_classes > 2:
            minimize_scalar(cost, bounds=(-2, 5), options={"xatol": 0.05})
        else:
            cost(0)
        return min(found)[1]

    def probabilities(self, scores: Tensor, n_classes: int, scheme: str) -> Tensor:
        """From (m, P) to (m, K)."""
        own = leads(scores, n_classes) if scheme == "ovo" else scores
        logits = self.scale * _logits(own, n_classes, self.sharpness)
        return (logits + scores.new_tensor(self.offsets or [0.0])).softmax(1)

    def in_batches(self, scores: Tensor, n_classes: int, scheme: str) -> np.ndarray:
        parts = batch_slices(len(scores), 16 * scores.shape[1], device=scores.device)
        found = [self.probabilities(scores[part], n_classes, scheme).cpu() for part in parts]
        return torch.cat(found).numpy()


def _logits(own: Tensor, n_classes: int, sharpness: float) -> Tensor:
    """From (m, P) scores or (m, K, K − 1) leads to (m, K), before the scale and the offsets."""
    if own.ndim == 3:
        rivals = torch.cat([torch.zeros_like(own[..., :1]), -sharpness * own], dim=2)
        return -rivals.logsumexp(2) / sharpness
    return torch.cat([torch.zeros_like(own), own], dim=1) if n_classes == 2 else own


def _regress(
    logits: np.ndarray, targets: np.ndarray, weights: np.ndarray, spread: float
) -> tuple[float, float, tuple[float, ...]]:
    """The cost, the scale and the offsets, under a normal prior of this spread on the offsets.

    The cost is minus the log evidence, by Laplace's approximation with a diagonal Hessian. So
    offsets are only as free as the samples show them to be needed.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    right, n_classes = (np.arange(len(targets)), targets), logits.shape[1]

    def log_chances(point: np.ndarray) -> Any:
        return log_softmax(math.exp(point[0]) * logits + spread * point[1:], axis=1)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient, since autograd refuses to run in some forked processes."""
        scale, logs = math.exp(point[0]), log_chances(point)
        errors = np.exp(logs)
        errors[right] -= 1
        value = RIDGE * scale**2 + point[1:] @ point[1:] / 2 - weights @ logs[right]
        slope = scale * (weights @ (errors * logits).sum(1) + 2 * RIDGE * scale)
        return value, np.append(slope, spread * (weights @ errors) + point[1:])

    bounds, options = [(-12, 5), *[(None, None)] * n_classes], {"ftol": 1e-7, "maxiter": 60}
    best = minimize(loss, np.zeros(n_classes + 1), jac=True, bounds=bounds, options=options)
    chances = np.exp(log_chances(best.x))
    freedom = np.log1p(spread**2 * (weights @ (chances * (1 - chances)))).sum() / 2
    offsets = tuple((spread * best.x[1:]).tolist()) if spread else ()
    return float(best.fun + freedom + DOUBT * bool(spread)), math.exp(best.x[0]), offsets
