"""`fit_svm`: the public door to the solver."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    Label,
    as_float64,
    check_matrix,
    check_number,
    check_samples,
    check_weights,
    working_device,
)
from drss_dl._support.memory import batch_slices
from drss_dl._support.targets import Target, target_for
from drss_dl.arithmetic.rounding import RANGE, require_in_range
from drss_dl.svm.accuracy import warn_unless_accurate, warn_unless_converged
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.classes import votes
from drss_dl.svm.kernels import Kernel
from drss_dl.svm.l1 import SparseProblem, SparseSolution
from drss_dl.svm.problem import Point
from drss_dl.svm.task import Task


@dataclass(frozen=True, eq=False)
class LastLayer:
    """Many classes add a leading axis of K classes or K(K − 1)/2 pairs, and a batch another."""

    coef: Tensor  # (d,), or (n,) with a kernel: one coefficient a training sample
    intercept: Tensor  # ()
    classes: tuple[Label, ...]
    kernel: Kernel | None = None
    basis: Tensor | None = None  # with a kernel, the training X
    multi_class: str = "ovr"
    target: Target | None = None

    def decision_function(self, X: Any) -> Tensor:
        """Score some rows. Of two classes, a positive score means the greater.

        Args:
            X: (m, d) rows like the training ones.

        Returns:
            (m,) scores, or a row of them for each class or pair.

        Raises:
            InputError: if X has another width.
        """
        rows = check_matrix(X, working_device(self.coef.device))
        width = (self.coef if self.basis is None else self.basis).shape[-1]
        if rows.shape[1] != width:
            raise InputError(f"X has {rows.shape[1]} columns, not {width}.")
        if self.kernel is not None and self.basis is not None:
            rows = self.kernel(rows, self.basis.to(rows.device).double())
        return (
            self.coef @ rows.to(self.coef.dtype).to(self.coef.device).T + self.intercept[..., None]
        )

    def predict(self, X: Any) -> np.ndarray:
        """Classify some rows or, in a regression, give their numbers.

        Args:
            X: (m, d) rows like the training ones.

        Returns:
            Their labels, in a NumPy array, since labels need not be numbers.
        """
        scores = self.decision_function(X)
        if self.target is not None:
            return self.target.unscaled(scores.detach().cpu().double()).numpy()
        if self.multi_class == "ovo":
            parts = batch_slices(scores.shape[-1], 8 * scores[..., 0].numel(), device=scores.device)
            scores = torch.cat(
                [votes(scores[..., own].mT, len(self.classes)).mT for own in parts], -1
            )
        positions = (scores > 0).long() if len(self.classes) == 2 else scores.argmax(-2)
        labels: np.ndarray = np.array(self.classes)[positions.cpu().numpy()]
        return labels


@dataclass(frozen=True, eq=False, kw_only=True)
class SVMFit(LastLayer):
    """A fitted SVM, with the evidence that it is optimal. A batch adds a leading axis.

    Attributes:
        coef: (d,) coefficients, or with a kernel one for each training sample. Many classes add a
            leading axis of K classes or K(K − 1)/2 pairs.
        intercept: one for each row of `coef`.
        classes: the labels, in sorted order.
        kernel: the kernel, or None for a linear model.
        basis: with a kernel, the training rows.
        multi_class: "ovr" or "ovo".
        target: in a regression, ε and the centre and scale of y. None for classes.
        gap: the duality gap over the objective: how far the objective can be above its least value.
        objective: the value that was minimised.
        dual: (n,) the dual variables α, which are zero outside the margin. In pairs they are (K,
            n), against each other class. In a regression they are (2, n).
    """

    gap: Tensor
    objective: Tensor
    dual: Tensor


def fit_svm(
    X: Any,
    y: Any,
    lam: Any = 10.0,
    sample_weight: Any = None,
    loss: str = "hinge",
    *,
    epsilon: float | Target | None = None,
    kernel: Kernel | str | None = None,
    multi_class: str = "ovr",
    warm_start: SVMFit | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> SVMFit:
    """Fit the SVM: minimise Σ wᵢ ℓ(yᵢ (coef·xᵢ + intercept)) + λ/2 (‖coef‖² + intercept²).

    Several values of λ, or several rows of weights, are solved as one batch. A `ConvergenceWarning`
    says if `tol` was not reached, or leaves the coefficients more than 1% in doubt.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one. The
            work is done on its device, in float64.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0, or a list of B values. scikit-learn's C is 1/λ.
        sample_weight: w ≥ 0, of shape (n,) or (B, n). The default is all ones.
        loss: "hinge", "squared_hinge" or, for a regression on numbers y, "epsilon_insensitive".
        epsilon: in a regression, the error that costs nothing, in the units of y. By default 0.1.
        kernel: a `Kernel` or its name. The default is linear.
        multi_class: "ovr" fits each of many classes against the rest. "ovo" fits each pair, in the
            order (0, 1), (0, 2), ... (1, 2), ..., with the later class positive. It predicts by
            votes, and the summed scores break ties.
        warm_start: an earlier fit on the same samples, to start from.
        tol: the relative duality gap at which the solver stops.
        max_iter: the most steps that the solver may take.

    Returns:
        An `SVMFit`.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> fit_svm(X, y, lam=[1, 10, 100]).coef.shape
        torch.Size([3, 2])
    """
    samples = check_samples(X, y, target_for(loss, epsilon))
    device = samples.X.device
    weights = check_weights(sample_weight, len(samples), device, batched=True)
    strengths = _check_strengths(lam, device)
    batch = _batch_shape(strengths, weights)
    task = Task.of(samples, loss, kernel, multi_class)
    start = None if warm_start is None else _starting_point(warm_start, batch, task)
    found = task.solve(
        weights, strengths, start, any_dual=True, tol=check_number(tol, "tol"), max_iter=max_iter
    )
    warn_unless_accurate(found, strengths, task.features, tol)

    def shaped(values: Tensor) -> Tensor:
        values = values.squeeze(1)
        return samples.send_home(values if batch else values[0])

    coef, intercept = task.coefficients(weights, strengths, found)
    return SVMFit(
        coef=shaped(coef),
        intercept=shaped(intercept),
        gap=shaped(found.gap),
        objective=shaped(found.objective),
        dual=shaped(found.dual),
        classes=samples.classes,
        kernel=task.kernel,
        basis=task.samples.X if task.kernel else None,
        multi_class=task.multi_class,
        target=samples.target,
    )


def fit_l1_svm(
    X: Any,
    y: Any,
    lam: float,
    sample_weight: Any = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> SVMFit:
    """Fit the sparse SVM: minimise Σ wᵢ max(0, 1 − yᵢ (coef·xᵢ + intercept))² + λ‖coef‖₁.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0. The intercept has no penalty.
        sample_weight: (n,) weights. The default is all ones.
        tol: the relative duality gap at which the solver stops.
        max_iter: the most steps that the solver may take.

    Returns:
        An `SVMFit`. Many classes are fitted against the rest.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.
    """
    samples = check_samples(X, y)
    lam, tol = check_number(lam, "lam", positive=True), check_number(tol, "tol")
    weights = check_weights(sample_weight, len(samples), samples.X.device)
    fits = [SparseProblem(samples.X, s, weights).solve(lam, tol, max_iter) for s in samples.signs]
    found = SparseSolution(*(torch.stack(parts).squeeze(0) for parts in zip(*fits, strict=True)))
    warn_unless_converged(found.gap, tol)
    results = found.coef, found.intercept, found.gap, found.objective, 2 * found.slack
    coef, intercept, gap, objective, dual = map(samples.send_home, results)
    return SVMFit(coef, intercept, samples.classes, gap=gap, objective=objective, dual=dual)


def lambda_max(X: Any, y: Any, sample_weight: Any = None) -> float:
    """Find the scale of λ for `fit_l1_svm` and `screen_features`.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        sample_weight: (n,) weights. The default is all ones.

    Returns:
        The least λ at which every coefficient is zero.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.
    """
    samples = check_samples(X, y)
    weights = check_weights(sample_weight, len(samples), samples.X.device)
    return max(SparseProblem(samples.X, signs, weights).lambda_max() for signs in samples.signs)


def _check_strengths(lam: Any, device: torch.device) -> Tensor:
    strengths = as_float64(lam, "lam", device)
    if strengths.ndim > 1 or not strengths.numel() or (strengths <= 0).any():
        raise InputError(f"lam must be a number above 0, or a list of such numbers, not {lam!r}.")
    require_in_range(min(strengths.min().item(), RANGE))
    return strengths


def _batch_shape(strengths: Tensor, weights: Tensor) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(strengths.shape, weights.shape[:-1])
    except ValueError:
        raise InputError(
            f"lam has {len(strengths)} values but sample_weight has {len(weights)} rows."
        ) from None


def _starting_point(fit: SVMFit, batch: tuple[int, ...], task: Task) -> Point:
    n, d = task.samples.X.shape
    expected = n, n if task.kernel else d, task.samples.classes, task.multi_class
    if (fit.dual.shape[-1], fit.coef.shape[-1], fit.classes, fit.multi_class) != expected:
        raise InputError("warm_start was fitted on other samples, features or classes.")
    beta, dual = (
        as_float64(values, "warm_start", task.features.device)
        for values in (torch.cat([fit.coef, fit.intercept[..., None]], dim=-1), fit.dual)
    )
    beta, count = beta.reshape(-1, len(task), beta.shape[-1]), math.prod(batch)
    if len(beta) not in (1, count):
        raise InputError(
            f"warm_start holds {len(beta) * len(task)} fits, for {count * len(task)} problems."
        )
    beta = beta[..., :-1] @ task.features if task.kernel else beta
    return Point(beta, task.loss.feasible(dual.reshape(-1, *task.table_shape)))
