"""Shifts in files, and in the hands of those who must not see them change."""

from copy import deepcopy
from typing import Any

from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.shifts.base import Shift, is_up_to_date

_PREFIX = "shift."


def pack_shift(shift: Shift) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """A shift as the tensors and the JSON fields of a file."""
    state = shift.state()
    tensors = {_PREFIX + key: value for key, value in state.items() if isinstance(value, Tensor)}
    fields = {key: value for key, value in state.items() if not isinstance(value, Tensor)}
    return tensors, {"name": _stored_name(type(shift)), **fields}


def unpack_shift(tensors: dict[str, Tensor], fields: dict[str, Any]) -> Shift:
    state = {key.removeprefix(_PREFIX): tensors[key] for key in tensors if key.startswith(_PREFIX)}
    state.update(fields)
    name = state.pop("name")
    kinds: list[type[Shift]] = Shift.__subclasses__()
    for kind in kinds:  # grows as it goes, to reach the user's own subclasses too
        if _stored_name(kind) == name:
            return kind.from_state(state)
        kinds.extend(kind.__subclasses__())
    raise InputError(f"The file's shift {name!r} is not known here. Import the class for it.")


def _stored_name(kind: type[Shift]) -> str:
    """Under its parent's name, a subclass with another set would be read back as the parent."""
    return kind.name if is_up_to_date(kind, "name") else f"{kind.__module__}.{kind.__qualname__}"


class _ByValue:
    def __get__(self, owner: object, kind: type) -> Any:
        if owner is None:
            raise AttributeError("shift")  # so that a dataclass's field has no default
        return deepcopy(vars(owner)["shift"])

    def __set__(self, owner: object, shift: Shift | None) -> None:
        vars(owner)["shift"] = deepcopy(shift)


class HoldsShift:
    """Its `shift` takes and gives copies, so that no later edit can widen what was proven."""

    shift: Any = _ByValue()
