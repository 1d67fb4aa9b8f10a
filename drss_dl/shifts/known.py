"""One known change of the weights: the paper's "weight-changing" screening."""

from typing import Any, Self

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, as_float64
from drss_dl.shifts.boxes import FactorShift


class KnownChange(FactorShift):
    """The samples will have exactly these weights, in place of the nominal ones.

    The rules start from the solution at the nominal weights, so the new problem is never solved.

    Args:
        weights: (n,) the new weights.

    Raises:
        InputError: if a weight is negative or not finite.
    """

    name = "known_change"
    radius = 0.0

    def __init__(self, weights: Any) -> None:
        self.weights = as_float64(weights, "The new weights", CPU).clone()
        self._check_signs()

    def _check_signs(self) -> None:
        if self.weights.ndim != 1 or (self.weights < 0).any():
            raise InputError("The new weights must be one number a sample, none of them negative.")

    def check(self, nominal: Tensor) -> None:
        self._check_signs()  # again, since they may have been edited
        if len(self.weights) != len(nominal):
            raise InputError(
                f"There are {len(self.weights)} new weights, for {len(nominal)} samples."
            )

    def anchor_weights(self, nominal: Tensor) -> Tensor:
        return nominal

    def restricted(self, keep: Tensor) -> Self:
        return type(self)(self.weights[keep.cpu()])

    def scaled(self, scale: float) -> Self:
        if scale != 1:
            raise InputError("A known change has no size to scale.")
        return self

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.weights.to(nominal.device)
        return weights, weights

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self.center(nominal).expand_as(scores)

    def describe(self) -> str:
        return "the sample weights change to the ones given"

    def state(self) -> dict[str, Any]:
        return {"weights": self.weights}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KnownChange) and torch.equal(self.weights, other.weights)

    def __hash__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<KnownChange of {len(self.weights):,} weights>"

    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return scores[..., :0]
