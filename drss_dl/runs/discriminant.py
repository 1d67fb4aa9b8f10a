"""Linear discriminant analysis, as a second opinion on the labels.

It is solved in closed form, so a model for each fold costs little. And it rests on the classes'
means, which wrong labels hardly move, whereas those very labels are an SVM's support vectors.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.svm.kernels import Kernel

LEAST_SHRINKAGE = 0.1
MOST_COLUMNS = 2048
LANDMARKS = 1000


class Discriminants(NamedTuple):
    """One for each fold, fitted on the other folds."""

    features: Callable[[Tensor], Tensor]
    coef: Tensor  # (F, d, K)
    intercept: Tensor  # (F, K)
    counts: Tensor  # (F, K) the samples of each class that it has seen

    @classmethod
    def fit(
        cls, X: Tensor, targets: Tensor, folds: Tensor, n_classes: int, kernel: Kernel | None
    ) -> Self:
        features = _features_like(X, kernel)
        X, parts = features(X), []
        # The fewer samples a class has for each column, the less the covariance is trusted.
        scatter, shrinkage = X.T @ X, LEAST_SHRINKAGE + X.shape[1] * n_classes / len(X)
        for fold in range(int(folds.max()) + 1):
            rest, held = folds != fold, X[folds == fold]
            counts = targets[rest].bincount(minlength=n_classes).double()
            sums = X.new_zeros(n_classes, X.shape[1]).index_add_(0, targets[rest], X[rest])
            means = sums / counts.clamp(min=1)[:, None]
            within = (scatter - held.T @ held - sums.T @ means) / counts.sum().clamp(min=1)
            within.diagonal().add_(shrinkage * within.diagonal().mean() + 1e-6)
            coef = torch.cholesky_solve(means.T, torch.linalg.cholesky(within / (1 + shrinkage)))
            parts.append((coef, (counts + 0.5).log() - (means.T * coef).sum(0) / 2, counts))
        return cls(features, *map(torch.stack, zip(*parts, strict=True)))

    def scores(self, X: Tensor, folds: Tensor) -> Tensor:
        """Each row's, from the model of its fold: (m, K), or (m, 1) for two classes."""
        X, found = self.features(X), self.intercept[folds]
        for fold, coef in enumerate(self.coef):
            found[folds == fold] += X[folds == fold] @ coef
        return found.diff() if found.shape[1] == 2 else found


def _features_like(X: Tensor, kernel: Kernel | None) -> Callable[[Tensor], Tensor]:
    """No label shapes them, so all the folds may share them."""
    landmarks = X[:: len(X) // LANDMARKS + 1].double()
    signs = torch.randint(2, X.shape[1:], generator=torch.Generator().manual_seed(0)) * 2.0 - 1

    def expanded(rows: Tensor) -> Tensor:
        return rows.double() if kernel is None else kernel(rows.double(), landmarks)

    spread, center = torch.std_mean(expanded(X), 0, correction=0)
    spread = spread.where(spread > 1e-12 * center.abs(), torch.inf)

    def features(rows: Tensor) -> Tensor:
        own = (expanded(rows) - center) / spread
        if own.shape[1] <= MOST_COLUMNS:
            return own
        places = torch.arange(own.shape[1]) % MOST_COLUMNS  # a sketch, which keeps inner products
        return own.new_zeros(len(own), MOST_COLUMNS).index_add_(1, places, own * signs)

    return features
