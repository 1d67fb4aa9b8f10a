"""Probabilities from an SVM's scores, under which the predicted class is the most probable."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.classes import class_scores, leads

RIDGE = 0.05  # keeps the scale finite where the held-out samples are all told apart
AHEAD = 1e-3  # the least lead of the predicted class's logit, which float32 still shows
FITTED_VALUES = 2**24  # scores of held-out samples, beyond which a part of them serves


class Calibration(NamedTuple):
    """Pairs are joined as by Price et al. (1994), from odds of exp(sharpness × score) in each."""

    scale: float
    sharpness: float = 1.0  # for many classes in pairs
    bias: float = 0.0  # for the greater of two classes
    is_stale: bool = False  # whether the model has changed since it was fitted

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
        from scipy.optimize import minimize  # slow to import

        some = slice(None, None, scores.numel() // FITTED_VALUES + 1)
        weights = torch.ones_like(targets) if weights is None else weights
        scores, weights = (own.detach().cpu()[some].double() for own in (scores, weights))
        targets, weights = targets.cpu()[some], weights / weights.mean().clamp(min=1e-300)
        winners = class_scores(scores, n_classes, scheme).argmax(1)
        own = leads(scores, n_classes).float() if scheme == "ovo" else scores

        def loss(values: np.ndarray) -> float:
            point = scores.new_tensor(values)
            terms = point[0].exp(), point[1].exp(), point[2]
            logits = _logits(own, winners, n_classes, *terms).double()
            losses = torch.nn.functional.cross_entropy(logits, targets, reduction="none")
            penalty = point[:2].exp().square().sum() + point[2] ** 2
            return (weights @ losses + RIDGE * penalty).item()

        # By differences, since autograd refuses to run in some forked processes.
        options = {"ftol": 1e-6, "maxiter": 40, "eps": 1e-4}
        bounds = [(-12, 5), (-2, 5), (None, None)]
        first, second, offset = minimize(loss, np.zeros(3), bounds=bounds, options=options).x
        return cls(float(np.exp(first)), float(np.exp(second)), float(offset))

    def probabilities(self, scores: Tensor, n_classes: int, scheme: str) -> Tensor:
        """From (m, P) to (m, K)."""
        winners = class_scores(scores, n_classes, scheme).argmax(1)
        own = leads(scores, n_classes) if scheme == "ovo" else scores
        return _logits(own, winners, n_classes, *self[:3]).softmax(1)

    def in_batches(self, scores: Tensor, n_classes: int, scheme: str) -> np.ndarray:
        parts = batch_slices(len(scores), 16 * scores.shape[1], device=scores.device)
        found = [self.probabilities(scores[part], n_classes, scheme).cpu() for part in parts]
        return torch.cat(found).numpy()


def _logits(
    own: Tensor,  # (m, P) scores, or (m, K, K − 1) leads
    winners: Tensor,
    n_classes: int,
    scale: Tensor | float,
    sharpness: Tensor | float,
    bias: Tensor | float,
) -> Tensor:
    if own.ndim == 3:
        rivals = torch.cat([torch.zeros_like(own[..., :1]), -sharpness * own], dim=2)
        logits = -scale / sharpness * rivals.logsumexp(2)
    elif n_classes == 2:
        logits = torch.cat([torch.zeros_like(own), scale * own + bias], dim=1)
    else:
        logits = scale * own
    won = winners[:, None] == torch.arange(n_classes, device=own.device)
    runner_up = logits.masked_fill(won, -1e30).amax(1, keepdim=True)
    return torch.where(won, torch.maximum(logits, runner_up + AHEAD), logits)
