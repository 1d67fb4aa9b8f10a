"""The user's names for samples and classes."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import CPU, Label, encode_labels


def check_ids(ids: Iterable[object], count: int) -> list[str]:
    names = [
        str(n.item() if isinstance(n, Tensor) else n)
        for n in (ids.tolist() if isinstance(ids, Tensor) else ids)
    ]
    if not len(names) == len(set(names)) == count:
        raise InputError(f"ids must hold {count:,} different names, one for each sample.")
    return names


def id_hashes(names: Iterable[str]) -> Tensor:
    hashes = [zlib.crc32(name.encode(errors="backslashreplace")) - 2**31 for name in names]
    return torch.tensor(hashes, dtype=torch.int32, device=CPU)


def find_label(name: object, labels: Sequence[Label], kind: str) -> int:
    """A label's position. A command line cannot tell 3 from "3", so either spelling serves."""
    name = name.item() if isinstance(name, Tensor) else name
    for position, label in enumerate(labels):
        if name == label or str(name) == str(label):
            return position
    raise unknown_name(kind, name, labels)


def known_targets(labels: Any, classes: Sequence[Label]) -> Tensor:
    """Each label's position among a model's classes."""
    given, positions = encode_labels(labels, "y")
    try:
        places = [find_label(label, classes, "class") for label in given]
    except InputError as error:
        raise InputError(
            f"{error} A new class cannot be added: the deleted samples might be needed to tell it "
            "from the others. Train again on the full data."
        ) from None
    return positions.new_tensor(places)[positions]


def pack_names(names: Sequence[str]) -> Any:
    """A million numbered columns are stored as a range."""
    start = int(names[0]) if names and names[0] in ("0", "1") else 0
    numbered = all(name == str(number) for number, name in enumerate(names, start))
    return {"start": start, "stop": start + len(names)} if numbered else list(names)


def unpack_names(stored: Any) -> tuple[str, ...]:
    return tuple(
        map(str, range(stored["start"], stored["stop"])) if isinstance(stored, dict) else stored
    )


def default_ids(earlier: Sequence[str] | None, positions: Iterable[int]) -> list[str]:
    """For added samples: their positions, marked if a kept sample has such a number as its id."""
    numbers = list(map(str, positions))
    return numbers if set(numbers).isdisjoint(earlier or ()) else [f"added/{n}" for n in numbers]
