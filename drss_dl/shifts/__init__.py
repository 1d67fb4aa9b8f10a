"""The sets of weights that a certificate can cover."""

from typing import Any

from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.shifts.balls import L1Ball, L2Ball
from drss_dl.shifts.base import Ellipsoid, Relaxation, Shift
from drss_dl.shifts.boxes import Box
from drss_dl.shifts.groups import GroupShift
from drss_dl.shifts.known import KnownChange
from drss_dl.shifts.packing import HoldsShift, pack_shift, unpack_shift
from drss_dl.shifts.projection import restrict
from drss_dl.shifts.regions import RegionShift

__all__ = [
    "Box",
    "Ellipsoid",
    "GroupShift",
    "HoldsShift",
    "KnownChange",
    "L1Ball",
    "L2Ball",
    "RegionShift",
    "Relaxation",
    "Shift",
    "check_shift",
    "pack_shift",
    "restrict",
    "unpack_shift",
]


def check_shift(shift: Any, nominal: Tensor | None = None) -> Shift:
    if not isinstance(shift, Shift):
        raise InputError(f"shift must be a set of weights such as L2Ball(1.1), not {shift!r}.")
    if nominal is not None:
        shift.check(nominal)
    return shift
