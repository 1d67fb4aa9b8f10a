"""What the two scikit-learn estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.shifts import Box, Shift

ACCURATE = 1e-11


class ScreeningEstimator(BaseEstimator):
    shift: Shift | Callable[[np.ndarray], Shift] | None
    coef_: np.ndarray
    intercept_: Any

    def _shift_around(self, weights: Tensor, y: np.ndarray) -> Shift:
        if not weights.any():
            raise InputError("Every sample weight is zero.")
        return self.shift(y) if callable(self.shift) else self.shift or Box(0.9, 1.1)

    def _scores(self, X: Any) -> np.ndarray:
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
