"""The user's names for samples and classes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, encode_labels, find_label


def as_names(ids: Iterable[object]) -> list[str]:
    """One id alone counts as a list of it."""
    ids = ids.tolist() if isinstance(ids, Tensor) else ids
    listed = ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    return [str(name.item() if isinstance(name, Tensor) else name) for name in listed]


def check_ids(ids: Iterable[object], count: int) -> list[str]:
    names = as_names(ids)
    if not len(names) == len(set(names)) == count:
        raise InputError(f"ids must hold {count:,} different names, one for each sample.")
    return names


def labels_by_id(labels: Any) -> dict[str, Label]:
    if not isinstance(labels, Mapping):
        raise InputError(f"relabel takes a mapping from ids to labels, not {labels!r}.")
    return fixes_of(
        as_names(labels), [encode_labels([own], "The label")[0][0] for own in labels.values()]
    )


def fixes_of(names: Sequence[str], labels: Sequence[Label]) -> dict[str, Label]:
    fixes = dict[str, Label]()
    for name, label in zip(names, labels, strict=True):
        if fixes.setdefault(name, label) != label:
            raise InputError(f"The id {name!r} is given two labels: {fixes[name]!r} and {label!r}.")
    return fixes


def known_targets(labels: Any, classes: Sequence[Label]) -> Tensor:
    """Each label's position among a model's classes."""
    given, positions = encode_labels(labels, "y")
    try:
        places = [find_label(label, classes, "class") for label in given]
    except InputError as error:
        raise InputError(
            f"{error} A new class cannot be added: the deleted samples might be needed to tell it "
            "from the others. A run's update takes one, with its archive."
        ) from None
    return positions.new_tensor(places)[positions]


def names_in(layout: dict[str, Any] | None) -> Sequence[str]:
    """Of the classes, in the order of the numbers by which the training table gave them."""
    return list(((layout or {}).get("trained") or {}).get("class_names", ()))


def pack_names(names: Sequence[str]) -> Any:
    """A million numbered columns are stored as a range."""
    start = int(names[0]) if names and names[0] in ("0", "1") else 0
    numbered = all(name == str(number) for number, name in enumerate(names, start))
    return {"start": start, "stop": start + len(names)} if numbered else list(names)


def unpack_names(stored: Any) -> tuple[str, ...]:
    return tuple(
        map(str, range(stored["start"], stored["stop"])) if isinstance(stored, dict) else stored
    )
