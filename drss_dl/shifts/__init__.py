"""The sets of weights that a certificate can cover."""

from typing import Any

from torch import Tensor

from drss_dl.errors import InputError
from drss_dl.shifts.balls import L1Ball, L2Ball
from drss_dl.shifts.base import Shift
from drss_dl.shifts.boxes import Box, GroupShift
from drss_dl.shifts.known import KnownChange

__all__ = [
    "Box",
    "GroupShift",
    "KnownChange",
    "L1Ball",
    "L2Ball",
    "Shift",
    "check_shift",
    "pack_shift",
    "unpack_shift",
]

_PREFIX = "shift."


def check_shift(shift: Any, nominal: Tensor | None = None) -> Shift:
    if not isinstance(shift, Shift):
        raise InputError(f"shift must be a set of weights such as L2Ball(1.1), not {shift!r}.")
    if nominal is not None:
        shift.check(nominal)
    return shift


def pack_shift(shift: Shift) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """A shift as the tensors and the JSON fields of a file."""
    state = shift.state()
    tensors = {_PREFIX + key: value for key, value in state.items() if isinstance(value, Tensor)}
    fields = {key: value for key, value in state.items() if not isinstance(value, Tensor)}
    return tensors, {"name": shift.name, **fields}


def unpack_shift(tensors: dict[str, Tensor], fields: dict[str, Any]) -> Shift:
    state = {key.removeprefix(_PREFIX): tensors[key] for key in tensors if key.startswith(_PREFIX)}
    state.update(fields)
    name = state.pop("name")
    kinds = [Shift]
    for kind in kinds:  # grows as it goes, to reach the user's own subclasses too
        if vars(kind).get("name") == name:
            return kind.from_state(state)
        kinds.extend(kind.__subclasses__())
    raise InputError(f"The file's shift {name!r} is not known here. Import the class for it.")
