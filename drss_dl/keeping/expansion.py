"""A model's scores as sums over the samples that it rests on.

At the optimum, λ times the coefficients is the sum of each sample's weight × dual variable × sign ×
row. So a score is the sum of those factors, each times its sample's inner product with the input.
"""

from typing import NamedTuple, Self

from torch import Tensor

from drss_dl.keeping.solving import TOLERANCES
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.task import Task

COMPARED = 2000  # rows


class Expansion(NamedTuple):
    task: Task
    mass: Tensor  # (K, n) weight × dual variable / λ

    @classmethod
    def of(cls, model: LastLayer, task: Task, weights: Tensor, lam: float) -> Self | None:
        """None if these samples do not give this model."""
        found = task.solve(weights, lam, tol=TOLERANCES[-1])
        some = slice(None, None, len(weights) // COMPARED + 1)
        scores = LastLayer.decision_function(model, task.samples.X[some]).cpu()
        if (scores - found.beta[0] @ task.features[some].T).abs().max() > 2 * SCORE_TOLERANCE:
            return None
        return cls(task, found.dual[0] * weights / lam)

    def terms(self, row: Tensor, first: int, second: int) -> tuple[Tensor, Tensor]:
        """The samples that count in one class's lead over another, and what each adds to it."""
        task, mass = self
        is_first, is_second = ((task.samples.targets == own).double() for own in (first, second))
        if task.samples.target is not None:
            factors = mass[0] - mass[1]
        elif task.multi_class == "ovo":
            factors = mass[second] * is_first - mass[first] * is_second
        elif len(mass) == 1:
            factors = mass[0] * (is_first - is_second)
        else:
            factors = mass[first] * (2 * is_first - 1) - mass[second] * (2 * is_second - 1)
        places, X = factors.nonzero()[:, 0], task.samples.X
        products = X[places] @ row if task.kernel is None else task.kernel(row[None], X)[0, places]
        return places, factors[places] * (products + 1)  # the intercept is a column of ones
