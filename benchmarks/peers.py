"""Other solvers of the same problem, each brought to the same accuracy."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.svm import LinearSVC

from drss_dl import fit_svm

ACCURACY = 1e-7  # of the objective, relative to the optimum
TOLERANCES = [10 ** (-half / 2) for half in range(0, 17)]
MOST_PASSES = 200_000  # where a peer needs more, its time is a lower bound


class Problem:
    """One two-class problem, with labels of ±1."""

    def __init__(
        self, X: np.ndarray, y: np.ndarray, lam: float, weights: np.ndarray | None = None
    ) -> None:
        self.X, self.y, self.lam, self.weights = X, y, lam, weights

    @cached_property
    def rows(self) -> np.ndarray:
        return np.column_stack([self.X, np.ones(len(self.X))])

    @cached_property
    def optimum(self) -> float:
        return fit_svm(self.X, self.y, self.lam, self.weights, tol=1e-10).objective.item()

    def solved_by(self, beta: np.ndarray) -> bool:
        losses = np.maximum(0, 1 - self.y * (self.rows @ beta))
        loss = losses.sum() if self.weights is None else self.weights @ losses
        return bool(loss + self.lam / 2 * beta @ beta <= self.optimum * (1 + ACCURACY))


Solver = Callable[[Problem, float], tuple[np.ndarray, int]]  # gives β, and the passes it took


def liblinear(problem: Problem, tol: float) -> tuple[np.ndarray, int]:
    terms = {"C": 1 / problem.lam, "tol": tol, "max_iter": MOST_PASSES, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        model = LinearSVC(loss="hinge", **terms).fit(problem.X, problem.y, problem.weights)
    return np.append(model.coef_, model.intercept_), model.n_iter_


def rehline(problem: Problem, tol: float) -> tuple[np.ndarray, int]:
    from rehline import ReHLine_solver  # the extra `benchmarks`

    weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
    costs = weights[None] / problem.lam
    terms = {"U": -problem.y * costs, "V": costs, "max_iter": MOST_PASSES, "verbose": 0}
    found = ReHLine_solver(X=problem.rows, tol=tol, **terms)
    return np.asarray(found.beta), found.niter


PEERS: dict[str, Solver] = {"LIBLINEAR": liblinear, "ReHLine": rehline}


class Tuned(NamedTuple):
    name: str
    work: Callable[[], object]


def tuned(name: str, problems: Sequence[Problem]) -> Tuned:
    """The peer's runs, each at the loosest tolerance that suffices for its problem."""
    solver = PEERS[name]

    def loosest(problem: Problem) -> tuple[float, bool]:
        for tol in TOLERANCES:
            beta, passes = solver(problem, tol)
            if (reached := problem.solved_by(beta)) or passes >= MOST_PASSES:
                break
        return tol, reached

    tolerances, reached = zip(*map(loosest, problems), strict=True)
    name += " in a loop" * (len(problems) > 1)
    name += ", stopped short of the accuracy" * (not all(reached))
    return Tuned(name, lambda: list(map(solver, problems, tolerances)))
