"""Solving as accurately as the checker needs, and handing it the result."""

from collections.abc import Callable

from torch import Tensor

from drss_dl._support.inputs import working_device
from drss_dl.screening.proof.assurance import Assurance, Fit
from drss_dl.svm.problem import Point, Solution
from drss_dl.svm.task import Task

TOLERANCES = 1e-11, 1e-15  # the coefficients settle later than the objective does


def solve_until_proven(
    task: Task,
    weights: Tensor,
    lam: float,
    judge: Callable[[Fit], Assurance],
    start: Point | None = None,
) -> tuple[Solution, Assurance]:
    for tol in TOLERANCES:
        found = task.solve(weights, lam, start, tol=tol)
        fit = as_fit(task, weights, lam, found, *task.coefficients(weights, lam, found))
        verdict, start = judge(fit), found.point
        if verdict.assurance != "unproven" or fit.is_accurate():
            break
    return found, verdict


def as_fit(
    task: Task, weights: Tensor, lam: float, found: Solution, coef: Tensor, intercept: Tensor
) -> Fit:
    """`coef` and `intercept` are the model that the user gets."""
    terms = task.features, task.layout, weights, lam, task.loss
    if working_device(task.samples.home) != task.samples.home:  # it arrives there in float32
        coef, intercept = coef.float(), intercept.float()
    return Fit(*terms, found.beta[0], found.dual[0], task.beta_of(coef, intercept))
