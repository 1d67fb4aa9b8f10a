"""A regression's numeric target, and the tube around the prediction in which it costs nothing."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError

TUBE = "epsilon_insensitive"  # the loss's name
DEFAULT_EPSILON = 0.1
ONE_CLASS = (0,)  # what a regression has in place of classes


class Target(NamedTuple):
    """The model is fitted to (y − center)/scale, and `epsilon` is in those units."""

    epsilon: float
    center: float = 0.0
    scale: float = 1.0

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.center) / self.scale

    def unscaled(self, scores: Tensor) -> Tensor:
        return scores * self.scale + self.center

    def thresholds(self, values: Tensor) -> Tensor:
        """(2n,) those of the rows that hold the prediction up, and then of their negatives."""
        own = self.scaled(values)
        return torch.cat([own, -own]) - self.epsilon


def target_for(loss: str, epsilon: Any) -> Target | None:
    """None for a loss of classes."""
    if loss != TUBE:
        if epsilon is not None:
            raise InputError(f"epsilon belongs to regression, which takes loss={TUBE}.")
        return None
    given = DEFAULT_EPSILON if epsilon is None else epsilon
    try:
        target = Target(*map(float, given if isinstance(given, Target) else [given]))
    except (TypeError, ValueError):
        target = Target(torch.nan)
    if not (0 <= target.epsilon < torch.inf and 0 < target.scale < torch.inf):
        raise InputError(f"epsilon must be a number of at least 0, not {epsilon!r}.")
    return target


def require_classes(target: Target | None, what: str) -> None:
    if target is not None:
        raise InputError(f"{what} needs classes, and loss={TUBE} predicts a number.")


def value_codes(values: Tensor) -> Tensor:
    """Whole numbers that stand for the values in a hash, as a class's position does."""
    return (values.cpu().double() + 0.0).contiguous().view(torch.int64)
