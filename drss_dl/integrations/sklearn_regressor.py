"""The scikit-learn estimator for a numeric target."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from drss_dl._support.inputs import CPU, check_weights
from drss_dl._support.targets import DEFAULT_EPSILON, TUBE
from drss_dl.integrations.sklearn_base import ACCURATE, ScreeningEstimator
from drss_dl.screening.samples import screen_samples
from drss_dl.shifts import Shift


class DRSSRegressor(RegressorMixin, ScreeningEstimator):
    """A linear regression like `LinearSVR`, which also certifies its training samples.

    It takes y as it is given, and the penalty includes the intercept. So centre and scale y, as
    with `TransformedTargetRegressor`, if it lies far from 0 or varies by far more than 1.

    Args:
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        shift: by default `Box(0.9, 1.1)`. It may be a function of y, which then follows the folds
            of a cross-validation.
        epsilon: the error that costs nothing, in the units of y. At 0 it fits the median.
        rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
            large λ.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        time_limit: the seconds after which the search ends, with what it has proven so far.
        merge: whether the certificate also marks the samples that can be replaced by their means.
            It needs a shift of groups or regions.

    Attributes:
        certificate_: the `Certificate` of the training samples.
        coef_: (d,) coefficients.
        intercept_: the intercept.

    Examples:
        >>> from sklearn.datasets import make_regression
        >>> X, y = make_regression(400, 3, noise=5, random_state=0)
        >>> DRSSRegressor(lam=1, epsilon=0.1).fit(X, y / 100).certificate_.rate > 0.5
        True
    """

    def __init__(
        self,
        lam: float | str = 10.0,
        shift: Shift | Callable[[np.ndarray], Shift] | None = None,
        *,
        epsilon: float = DEFAULT_EPSILON,
        rule: str = "best",
        effort: float = 1.0,
        time_limit: float | None = None,
        merge: bool = False,
    ) -> None:
        self.lam, self.shift, self.epsilon, self.merge = lam, shift, epsilon, merge
        self.rule, self.effort, self.time_limit = rule, effort, time_limit

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the regression, and screen the samples.

        Args:
            X: (n, d) features: an array, a DataFrame or a sparse matrix.
            y: (n,) numbers.
            sample_weight: (n,) nominal weights, around which the shift lies. The default is all
                ones.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data or a setting cannot be used.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        weights = check_weights(sample_weight, len(y), CPU)
        shift = self._shift_around(weights, y)
        terms = {name: getattr(self, name) for name in ("epsilon", "effort", "time_limit", "merge")}
        terms |= {"advice": False, "progress": False, "tol": ACCURATE}
        self.certificate_ = own = screen_samples(
            X, y, self.lam, shift, weights, TUBE, self.rule, **terms
        )
        self.coef_, self.intercept_ = own.coef.numpy().copy(), own.intercept.item()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict some rows' numbers.

        Args:
            X: (m, d) features.

        Returns:
            (m,) numbers.
        """
        check_is_fitted(self)
        return self._scores(X)
