"""The user's names for samples and classes."""

import hashlib
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Label, encode_labels, find_label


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


def id_hashes(names: Iterable[str], like: Tensor | None = None) -> Tensor:
    """Of 64 bits, unless they are to match the 32 bits of a kept set before version 4."""
    encoded = (name.encode(errors="backslashreplace") for name in names)
    if like is not None and like.dtype == torch.int32:
        return like.new_tensor([zlib.crc32(name) - 2**31 for name in encoded])
    digests = (hashlib.blake2b(name, digest_size=8).digest() for name in encoded)
    hashes = [int.from_bytes(digest, signed=True) for digest in digests]
    return torch.tensor(hashes, dtype=torch.int64, device=CPU)


def known_targets(labels: Any, classes: Sequence[Label]) -> Tensor:
    """Each label's position among a model's classes."""
    given, positions = encode_labels(labels, "y")
    try:
        places = [find_label(label, classes, "class") for label in given]
    except InputError as error:
        raise InputError(
            f"{error} A new class cannot be added: the deleted samples might be needed to tell it "
            "from the others. 'drss-dl update' takes one, with the run's archive."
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


def default_ids(earlier: Sequence[str] | None, positions: Iterable[int]) -> list[str]:
    """For added samples: their positions, marked if a kept sample has such a number as its id."""
    numbers = list(map(str, positions))
    return numbers if set(numbers).isdisjoint(earlier or ()) else [f"added/{n}" for n in numbers]
