"""A shift of samples, as one of a regression's rows: docs/proofs/regression.md."""

import math

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.shifts import Box, GroupShift, KnownChange, L1Ball, L2Ball, RegionShift, Shift

# How much longer a change of the weights becomes when each is listed twice.
STRETCHES: dict[type[Shift], float] = {
    **dict.fromkeys((Box, GroupShift, RegionShift, KnownChange), 1),
    L2Ball: math.sqrt(2) * (1 + 2**-50),
    L1Ball: 2,
}


def doubled(shift: Shift, nominal: Tensor) -> Shift:
    """A set that holds (w, w) for each covered w."""
    if type(shift) not in STRETCHES:
        raise InputError(
            f"A regression takes the built-in shifts, and not a {type(shift).__name__}, since "
            "each of its samples is two rows that share one weight."
        )
    if (stretch := STRETCHES[type(shift)]) != 1:
        return shift.scaled(stretch)
    return shift.restricted(torch.arange(len(nominal), device=nominal.device).repeat(2))
