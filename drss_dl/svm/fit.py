"""`fit_svm`: the public door to the solver."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl.errors import ConvergenceWarning, InputError
from drss_dl.inputs import (
    Label,
    as_float64,
    check_matrix,
    check_number,
    check_samples,
    check_weights,
    working_device,
)
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE, solve
from drss_dl.svm.kernels import Kernel
from drss_dl.svm.problem import Point, Problems
from drss_dl.svm.sparse import SparseProblem, SparseSolution
from drss_dl.svm.task import Task


@dataclass(frozen=True, eq=False)
class LastLayer:
    """K > 2 classes add a leading axis to every tensor, and a batch of fits another."""

    coef: Tensor  # (d,), or (n,) with a kernel: one coefficient a training sample
    intercept: Tensor  # ()
    classes: tuple[Label, ...]
    kernel: Kernel | None = None
    basis: Tensor | None = None  # with a kernel, the training X

    def decision_function(self, X: Any) -> Tensor:
        """Scores, with the rows of X on the last axis. Of two classes, the greater is positive."""
        rows = check_matrix(X, working_device(self.coef.device))
        width = (self.coef if self.basis is None else self.basis).shape[-1]
        if rows.shape[1] != width:
            raise InputError(f"X has {rows.shape[1]} columns, not {width}.")
        if self.kernel is not None and self.basis is not None:
            rows = self.kernel(rows, self.basis.to(rows))
        return self.coef @ rows.to(self.coef).T + self.intercept[..., None]

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row of X, in an array, since labels need not be numbers."""
        scores = self.decision_function(X)
        positions = (scores > 0).long() if len(self.classes) == 2 else scores.argmax(-2)
        labels: np.ndarray = np.array(self.classes)[positions.cpu().numpy()]
        return labels


@dataclass(frozen=True, eq=False, kw_only=True)
class SVMFit(LastLayer):
    """A fitted SVM, with the evidence that it is optimal."""

    gap: Tensor  # () the duality gap over the objective
    objective: Tensor  # ()
    dual: Tensor  # (n,) α, which is zero for samples outside the margin


def fit_svm(
    X: Any,
    y: Any,
    lam: Any = 10.0,
    sample_weight: Any = None,
    loss: str = "hinge",
    *,
    kernel: Kernel | str | None = None,
    warm_start: SVMFit | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> SVMFit:
    """Minimise Σ w_i ℓ(y_i (coef·x_i + intercept)) + λ/2 (‖coef‖² + intercept²).

    Args:
        X: (n, d) features. The work is done on their device, in float64.
        y: (n,) labels of any kind. Of two, the greater is the positive class. Of more, each
            is fitted against the rest.
        lam: λ > 0, or B values. scikit-learn's C is 1/λ.
        sample_weight: w ≥ 0, of shape (n,) or (B, n). The default is all ones.
        loss: "hinge" or "squared_hinge".
        kernel: a `Kernel` or its name. The default is linear.
        warm_start: an earlier fit on the same samples, to start from.
        tol: the relative duality gap to reach. A `ConvergenceWarning` says if it was not.
        max_iter: the most Newton steps to take.
    """
    samples = check_samples(X, y)
    device = samples.X.device
    weights = check_weights(sample_weight, len(samples), device, batched=True)
    strengths = _check_strengths(lam, device)
    batch = _batch_shape(strengths, weights)
    task = Task.of(samples, loss, kernel)
    problems = task.problems(weights, strengths)
    start = None if warm_start is None else _starting_point(warm_start, problems, task)
    solution = solve(problems, start, tol=check_number(tol, "tol"), max_iter=max_iter)
    warn_unless_converged(solution.gap, tol)

    def shaped(values: Tensor) -> Tensor:
        return samples.send_home(values.reshape(batch + task.class_shape + values.shape[1:]))

    coef, intercept = task.coefficients(problems, solution)
    return SVMFit(
        coef=shaped(coef),
        intercept=shaped(intercept),
        gap=shaped(solution.gap),
        objective=shaped(solution.objective),
        dual=shaped(solution.dual),
        classes=samples.classes,
        kernel=task.kernel,
        basis=samples.X if task.kernel else None,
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
    """Minimise Σ w_i max(0, 1 − y_i (coef·x_i + intercept))² + λ‖coef‖₁.

    The intercept is free. The arguments are those of `fit_svm`, without batches.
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
    """The least λ at which every coefficient of `fit_l1_svm` is zero."""
    samples = check_samples(X, y)
    weights = check_weights(sample_weight, len(samples), samples.X.device)
    return max(SparseProblem(samples.X, signs, weights).lambda_max() for signs in samples.signs)


def warn_unless_converged(gaps: Tensor, tol: float, stacklevel: int = 3) -> None:
    worst = gaps.max().item()
    if not worst <= tol:
        warnings.warn(
            f"The solver stopped at a relative duality gap of {worst:.2g}, above tol={tol:g}. "
            "Raise max_iter, tol or lam, or scale the features.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def _check_strengths(lam: Any, device: torch.device) -> Tensor:
    strengths = as_float64(lam, "lam", device)
    if strengths.ndim > 1 or not strengths.numel() or (strengths <= 0).any():
        raise InputError(f"lam must be a number above 0, or a list of such numbers, not {lam!r}.")
    return strengths


def _batch_shape(strengths: Tensor, weights: Tensor) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(strengths.shape, weights.shape[:-1])
    except ValueError:
        raise InputError(
            f"lam has {len(strengths)} values but sample_weight has {len(weights)} rows."
        ) from None


def _starting_point(fit: SVMFit, problems: Problems, task: Task) -> Point:
    n, d = task.samples.X.shape
    expected = n, n if task.kernel else d, task.samples.classes
    if (fit.dual.shape[-1], fit.coef.shape[-1], fit.classes) != expected:
        raise InputError("warm_start was fitted on other samples, features or classes.")
    stacked = torch.cat([fit.coef, fit.intercept[..., None], fit.dual], dim=-1)
    stacked = as_float64(stacked, "warm_start", task.features.device).view(-1, stacked.shape[-1])
    if len(stacked) not in (len(task.signs), len(problems)):
        raise InputError(f"warm_start holds {len(stacked)} fits, for {len(problems)} problems.")
    if task.class_shape:
        stacked = stacked.repeat(len(problems) // len(stacked), 1)
    beta, dual = stacked[:, :-n], stacked[:, -n:]
    beta = beta[:, :-1] @ task.features if task.kernel else beta
    return Point(beta, dual.clamp(0, 1 if task.loss.dual_is_capped else None))
