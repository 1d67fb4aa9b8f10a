"""Solving on a few rows, and scanning the others until none of them matters."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from drss_dl.keeping.solving import as_fit, solve_until_proven
from drss_dl.screening.proof.assurance import Assurance, assure_by_scan, assure_whole
from drss_dl.screening.proof.scan import Questions
from drss_dl.screening.working_set import WorkingSet
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

NEAR = 1.01  # rows this near to the margin come too, which often saves a scan


class Solved(NamedTuple):
    task: Task
    weights: Tensor
    found: Solution
    verdict: Assurance


def solve_with_scans(
    working: WorkingSet,
    problem: Callable[[], tuple[Task, Tensor]],
    lam: float,
    is_nominal: bool = False,
) -> Solved:
    """`problem` gives the samples that are held at the time, and their weights."""
    while True:
        (task, weights), held = problem(), working.held.clone()
        found, verdict = solve_until_proven(task, weights, lam, assure_whole)
        fit = as_fit(task, weights, lam, found, *task.coefficients(weights, lam, found))
        if not verdict.is_proven:
            return Solved(task, weights, found, verdict._replace(excess=float("inf")))
        asked = Questions(fit.optima())
        margins = held.double() if held.all() else working.scan(asked, NEAR).in_premises
        if (verdict := assure_by_scan(fit, margins, held, is_nominal)).is_proven:
            working.retain(held)
            return Solved(task, weights, found, verdict)
