"""Noticing an edit of what the checker trusts, since a search can read the very same tensors."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from drss_dl.shifts import Box, GroupShift, KnownChange, L1Ball, L2Ball, RegionShift

OUR_SHIFTS = {Box, GroupShift, KnownChange, L1Ball, L2Ball, RegionShift}
MOST_PARTS = 4  # a longer tuple holds names, and no tensors
Value = TypeVar("Value")


class Sealed:
    """Its fields, and each `sealed_property`, must stay as they were when they were made."""

    def require_intact(self) -> None:
        seals = vars(self)["_seals"]
        if edited := [name for name in seals if seals[name] != _mark(vars(self).get(name))]:
            raise RuntimeError(
                f"The checker's {edited[0]} changed during a search, so no verdict is given. This "
                "is a fault in drss-dl, or in a shift of your own."
            )

    def _seal(self, *names: str) -> None:
        vars(self).setdefault("_seals", {}).update({n: _mark(vars(self)[n]) for n in names})

    def __getstate__(self) -> dict[str, Any]:
        self.require_intact()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _seals={})  # a copy of a tensor counts its edits afresh
        self._seal(*state["_seals"])


def sealed_property(compute: Callable[[Any], Value]) -> cached_property[Value]:
    @wraps(compute)
    def seal(owner: Sealed) -> Value:
        with torch.inference_mode(False):  # in which a tensor would not count its edits
            value = vars(owner)[compute.__name__] = compute(owner)
        owner._seal(compute.__name__)
        return value

    return cached_property(seal)


def _mark(value: Any) -> Any:
    """The count of a tensor's edits, and its sum, which also tells of an edit through NumPy."""
    if isinstance(value, Tensor):
        edits = None if value.is_inference() else value._version
        return id(value), edits, value.is_cpu and np.add.reduce(value.numpy(), None).tobytes()
    if type(value) in OUR_SHIFTS:  # a user's own may keep notes
        return id(value), list(map(_mark, vars(value).values()))
    if isinstance(value, tuple) and len(value) <= MOST_PARTS:
        return list(map(_mark, value))
    return repr(value) if isinstance(value, float | int) else id(value)
