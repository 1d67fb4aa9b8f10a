"""A checked training set with its loss and kernel, as the solver's problems."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from drss_dl.inputs import Samples
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.losses import Loss, get_loss
from drss_dl.svm.problem import Problems, Solution, with_intercept


@dataclass(frozen=True, eq=False)
class Task:
    samples: Samples
    signs: Tensor  # (K, n): one row for two classes, else one for each against the rest
    features: Tensor  # (n, d + 1): X, or the kernel's factor, and a column of ones
    loss: Loss
    kernel: Kernel | None
    kernel_error: float

    @classmethod
    def of(cls, samples: Samples, loss: str, kernel: Any = None) -> Self:
        chosen, kernel = get_loss(loss), check_kernel(kernel)
        features, error = (samples.X, 0.0) if kernel is None else kernel.factorise(samples.X)
        return cls(samples, samples.signs, with_intercept(features), chosen, kernel, error)

    @property
    def class_shape(self) -> tuple[int, ...]:
        return () if len(self.signs) == 1 else (len(self.signs),)

    def problems(self, weights: Tensor, lam: Tensor | float) -> Problems:
        """K problems for each weight vector or value of λ, with the class running fastest."""
        both = Problems.untilted(self.features, self.signs[:1], weights, lam, self.loss)
        classes = len(self.signs)
        if classes == 1:
            return both
        weights, lam = (
            values if len(values) == 1 else values.repeat_interleave(classes, dim=0)
            for values in (both.weights, both.lam)
        )
        signs = self.signs.repeat(len(both), 1)
        return Problems.untilted(self.features, signs, weights, lam, self.loss)

    def coefficients(self, problems: Problems, solution: Solution) -> tuple[Tensor, Tensor]:
        """Each problem's coefficients and intercept. A kernel has one coefficient a sample."""
        if self.kernel is None:
            return solution.beta[:, :-1], solution.beta[:, -1]
        expansion = solution.dual * problems.weights * problems.signs / problems.lam
        return expansion, expansion.sum(1)
