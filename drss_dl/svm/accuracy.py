"""Making sure that the coefficients are accurate, and not only the objective.

A gap g puts β within sqrt(2g/λ) of the optimum. Where the loss dwarfs the penalty, a small
relative gap therefore says little about β.
"""

import warnings

import torch
from torch import Tensor

from drss_dl._support.errors import ConvergenceWarning
from drss_dl.arithmetic.rounding import TINY
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE, solve
from drss_dl.svm.problem import Point, Problems, Solution

SQUARED_DOUBT = 1e5  # times tol: the default tol then proves β to 1% of its norm
TIGHTEST = 1e-16


def solve_accurately(
    problems: Problems,
    start: Point | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    any_dual: bool = False,
) -> Solution:
    """Solve to `tol`, and further where that leaves β in doubt."""
    found = solve(problems, start, tol=tol, max_iter=max_iter, any_dual=any_dual)
    needed = (
        found.gap
        * SQUARED_DOUBT
        * tol
        / (squared_doubt(found, problems.lam, problems.features) + TINY)
    )
    again = ((needed < found.gap) & (found.gap <= tol)).nonzero()[:, 0]
    if len(again) and SQUARED_DOUBT * tol < 1:
        point, tighter = Point(found.beta[again], found.dual[again]), needed[again].min().item() / 4
        better = solve(problems.pick(again), point, tol=max(tighter, TIGHTEST), max_iter=max_iter)
        for values, new in zip(found, better, strict=True):
            values[again] = new
    return found


def is_settled(found: Solution, lam: float, features: Tensor, tol: float) -> Tensor:
    """Where `solve_accurately` would go no further."""
    doubt = squared_doubt(found, lam, features)
    return (found.gap <= tol) & ((doubt <= SQUARED_DOUBT * tol) | (SQUARED_DOUBT * tol >= 1))


def squared_doubt(found: Solution, lam: Tensor | float, features: Tensor) -> Tensor:
    """A bound on ‖β − β*‖², over ‖β‖² or, if β is shorter, the length that moves a margin by 1."""
    strengths = torch.as_tensor(lam, dtype=features.dtype, device=features.device)
    strengths = strengths.view(-1, *[1] * (found.gap.ndim - 1))
    unit = 1 / features[:: len(features) // 256 + 1].square().sum(1).max()
    return 2 * found.gap * found.objective / (strengths * found.beta.square().sum(-1).maximum(unit))


def warn_unless_accurate(
    found: Solution, lam: Tensor | float, features: Tensor, tol: float, stacklevel: int = 3
) -> None:
    doubt = squared_doubt(found, lam, features).max().item()
    if warn_unless_converged(found.gap, tol, stacklevel + 1) and doubt > SQUARED_DOUBT * tol < 1:
        warnings.warn(
            f"The objective has converged, but the coefficients may be off by {doubt**0.5:.0%} of "
            "their norm: beside the loss, so small a penalty is lost in rounding. Raise lam.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def warn_unless_converged(gaps: Tensor, tol: float, stacklevel: int = 3) -> bool:
    worst = gaps.max().item()
    if not worst <= tol:
        warnings.warn(
            f"The solver stopped at a relative duality gap of {worst:.2g}, above tol={tol:g}. "
            "Raise max_iter, tol or lam, or scale the features.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    return worst <= tol
