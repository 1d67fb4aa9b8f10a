"""The scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_matrix, check_weights
from drss_dl.integrations.sklearn_base import ACCURATE, ScreeningEstimator
from drss_dl.rows.copies import first_equal_rows
from drss_dl.screening.samples import screen_samples
from drss_dl.screening.strength import FOLDS, folds
from drss_dl.shifts import Shift
from drss_dl.svm.calibration import Calibration
from drss_dl.svm.classes import votes
from drss_dl.svm.fit import fit_svm


class DRSSClassifier(ClassifierMixin, ScreeningEstimator):
    """A linear SVM for scikit-learn, which also certifies its training samples.

    Many classes are fitted in pairs. In a `Pipeline`, the certificate is about the transformed
    features.

    Args:
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        shift: by default `Box(0.9, 1.1)`. A function of y, such as `lambda y: GroupShift(y, 0.5,
            2)`, follows the folds of a cross-validation.
        loss: "hinge" or "squared_hinge".
        rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
            large λ.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        time_limit: the seconds after which the search ends, with what it has proven so far.
        n_jobs: how many processes share the work, -1 for one a core, or "ray" for Ray tasks. It
            never changes the result.
        class_weight: "balanced", or a factor for each class named. It multiplies the weights.
        probability: whether to offer `predict_proba`. It is calibrated by cross-validation, and the
            certificate does not cover it. The most probable class need not be the predicted one.
        advice: whether a small certificate says why it is small, and names a shift that does
            better.
        merge: whether the certificate also marks the samples that can be replaced by their means.
            It needs the hinge, and a shift of groups or regions.

    Attributes:
        certificate_: the `Certificate` of the training samples.
        classes_: the labels, in sorted order.
        coef_: one row of coefficients for each pair of classes.
        intercept_: their intercepts.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> DRSSClassifier(lam=10).fit(X, y).certificate_.rate > 0.5
        True
    """

    def __init__(
        self,
        lam: float | str = 10.0,
        shift: Shift | Callable[[np.ndarray], Shift] | None = None,
        *,
        loss: str = "hinge",
        rule: str = "best",
        effort: float = 1.0,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        class_weight: Any = None,
        probability: bool = False,
        advice: bool = False,
        merge: bool = False,
    ) -> None:
        self.merge, self.time_limit = merge, time_limit
        self.class_weight, self.probability, self.advice = class_weight, probability, advice
        self.lam, self.shift, self.loss = lam, shift, loss
        self.rule, self.effort, self.n_jobs = rule, effort, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the SVM, and screen the samples.

        Args:
            X: (n, d) features: an array, a DataFrame or a sparse matrix.
            y: (n,) labels of any kind. Of two, the greater is the positive class.
            sample_weight: (n,) nominal weights, around which the shift lies. The default is all
                ones.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data or a setting cannot be used.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        classes, weights = np.unique(y), check_weights(sample_weight, len(y), CPU)
        if len(classes) < 2:
            raise InputError(f"y holds one class, {classes[0]}. At least two are needed.")
        shift = self._shift_around(weights, y)
        self.certificate_ = screen_samples(
            X,
            y,
            self.lam,
            shift,
            weights,
            self.loss,
            self.rule,
            multi_class="ovo",
            effort=self.effort,
            time_limit=self.time_limit,
            n_jobs=self.n_jobs,
            class_weight=self.class_weight,
            advice=self.advice,
            merge=self.merge,
            progress=False,
            tol=ACCURATE,
        )
        self.classes_ = classes
        self.coef_ = np.atleast_2d(self.certificate_.coef.numpy()).copy()
        self.intercept_ = np.atleast_1d(self.certificate_.intercept.numpy()).copy()
        if self.probability:
            self.calibration_ = self._calibrate(X, np.searchsorted(classes, y), weights.numpy())
        return self

    @available_if(lambda self: self.probability)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Estimate each class's probability. It needs `probability=True`.

        Args:
            X: (m, d) features.

        Returns:
            (m, K) probabilities, in the order of `classes_`.
        """
        check_is_fitted(self, "calibration_")
        scores, own = torch.from_numpy(self._scores(X)), self.certificate_
        return self.calibration_.in_batches(scores, len(own.classes), own.multi_class)

    def _calibrate(self, X: Any, targets: np.ndarray, weights: np.ndarray) -> Calibration:
        if np.bincount(targets).min() < 2:
            raise InputError("probability=True needs at least two samples of each class.")
        own, scores = self.certificate_, np.empty((len(targets), len(self.coef_)))
        for rest, held in folds(targets, FOLDS, 0, first_equal_rows(check_matrix(X, CPU))):
            terms = own.lam, own.nominal_weights[rest], self.loss
            fit = fit_svm(X[rest], targets[rest], *terms, multi_class="ovo")
            scores[held] = np.atleast_2d(fit.decision_function(X[held]).numpy()).T
        scored, known, counted = map(torch.from_numpy, (scores, targets, weights))
        return Calibration.fit(scored, known, len(own.classes), own.multi_class, counted)

    def decision_function(self, X: Any) -> np.ndarray:
        """Score some rows.

        Args:
            X: (m, d) features.

        Returns:
            (m,) scores for two classes, and otherwise (m, K) votes.
        """
        check_is_fitted(self)
        scores = self._scores(X)
        if len(self.classes_) == 2:
            return scores[:, 0]
        return votes(self.certificate_.coef.new_tensor(scores), len(self.classes_)).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Classify some rows.

        Args:
            X: (m, d) features.

        Returns:
            Their labels.
        """
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
