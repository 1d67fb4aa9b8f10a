"""`fit_svm`: the public door to the solver."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drss_dl.errors import ConvergenceWarning, InputError
from drss_dl.inputs import (
    Label,
    Samples,
    as_float64,
    check_matrix,
    check_number,
    check_samples,
    check_weights,
    working_device,
)
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE, solve
from drss_dl.svm.losses import get_loss
from drss_dl.svm.problem import Point, Problems, with_intercept


@dataclass(frozen=True, eq=False)
class SVMFit:
    """A fitted SVM. A batch of B problems adds a leading axis B to every tensor."""

    coef: Tensor  # (d,)
    intercept: Tensor  # ()
    gap: Tensor  # () the duality gap over the objective
    objective: Tensor  # ()
    dual: Tensor  # (n,) α, which is zero for samples outside the margin
    classes: tuple[Label, ...]

    def decision_function(self, X: Any) -> Tensor:
        """Scores of shape (m,), which are positive for the greater label."""
        rows = check_matrix(X, working_device(self.coef.device))
        if rows.shape[1] != self.coef.shape[-1]:
            raise InputError(f"X has {rows.shape[1]} columns, not {self.coef.shape[-1]}.")
        return self.coef @ rows.to(self.coef).T + self.intercept[..., None]


def fit_svm(
    X: Any,
    y: Any,
    lam: Any = 10.0,
    sample_weight: Any = None,
    loss: str = "hinge",
    *,
    warm_start: SVMFit | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> SVMFit:
    """Minimise Σ w_i ℓ(y_i (coef·x_i + intercept)) + λ/2 (‖coef‖² + intercept²).

    Args:
        X: (n, d) features. The work is done on their device, in float64.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0, or B values. scikit-learn's C is 1/λ.
        sample_weight: w ≥ 0, of shape (n,) or (B, n). The default is all ones.
        loss: "hinge" or "squared_hinge".
        warm_start: an earlier fit on the same samples, to start from.
        tol: the relative duality gap to reach. A `ConvergenceWarning` says if it was not.
        max_iter: the most Newton steps to take.
    """
    samples = check_samples(X, y)
    device = samples.X.device
    weights = check_weights(sample_weight, len(samples), device, batched=True)
    strengths = _check_strengths(lam, device)
    batch = _batch_shape(strengths, weights)
    problems = Problems.untilted(
        with_intercept(samples.X), samples.signs, weights, strengths, get_loss(loss)
    )
    start = None if warm_start is None else _starting_point(warm_start, problems, samples)
    solution = solve(problems, start, tol=check_number(tol, "tol"), max_iter=max_iter)
    warn_unless_converged(solution.gap, tol)

    def shaped(values: Tensor) -> Tensor:
        return samples.send_home(values.reshape(batch + values.shape[1:]))

    return SVMFit(
        coef=shaped(solution.beta[:, :-1]),
        intercept=shaped(solution.beta[:, -1]),
        gap=shaped(solution.gap),
        objective=shaped(solution.objective),
        dual=shaped(solution.dual),
        classes=samples.classes,
    )


def warn_unless_converged(gaps: Tensor, tol: float) -> None:
    worst = gaps.max().item()
    if not worst <= tol:
        warnings.warn(
            f"The solver stopped at a relative duality gap of {worst:.2g}, above tol={tol:g}. "
            "Raise max_iter, tol or lam, or scale the features.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _check_strengths(lam: Any, device: torch.device) -> Tensor:
    strengths = as_float64(lam, "lam", device)
    if strengths.ndim > 1 or not strengths.numel() or (strengths <= 0).any():
        raise InputError(f"lam must be a number above 0, or a list of such numbers, not {lam!r}.")
    return strengths


def _batch_shape(strengths: Tensor, weights: Tensor) -> tuple[int, ...]:
    try:
        return tuple(torch.broadcast_shapes(strengths.shape, weights.shape[:-1]))
    except RuntimeError:
        raise InputError(
            f"lam has {len(strengths)} values but sample_weight has {len(weights)} rows."
        ) from None


def _starting_point(fit: SVMFit, problems: Problems, samples: Samples) -> Point:
    n, d = samples.X.shape
    if (fit.dual.shape[-1], fit.coef.shape[-1], fit.classes) != (n, d, samples.classes):
        raise InputError("warm_start was fitted on other samples, features or classes.")
    beta = torch.cat([fit.coef, fit.intercept[..., None]], dim=-1).reshape(-1, d + 1)
    if len(beta) not in (1, len(problems)):
        raise InputError(f"warm_start holds {len(beta)} fits, for {len(problems)} problems.")
    dual = fit.dual.reshape(-1, n).clamp(0, 1 if problems.loss.dual_is_capped else None)
    return Point(*(as_float64(part, "warm_start", samples.X.device) for part in (beta, dual)))
