"""Choosing classes, and splitting each into training, validation and test samples."""

import base64
import hashlib
import re
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import check_number

USUAL_SHARES = [8, 1, 1]
SPLIT_NAMES = ("train(ing)?", "val(id(ation)?)?|dev(elopment)?", "test(ing)?")


class Split(NamedTuple):
    """Positions in the data set, each in ascending order."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray) -> "Split":
        return cls(*(np.flatnonzero(places == place) for place in range(3)))

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.train.astype("<i8").tobytes()).hexdigest()

    @property
    def packed(self) -> str:
        """A few bits for each sample, from which `unpacked` gives the split again."""
        places = np.zeros(sum(map(len, self)), np.uint8)
        places[self.validation], places[self.test] = 1, 2
        return base64.b64encode(zlib.compress(places.tobytes())).decode()

    @classmethod
    def unpacked(cls, packed: str, count: int) -> "Split":
        """Of the first so many samples."""
        places = zlib.decompressobj().decompress(base64.b64decode(packed), count)
        return cls.of(np.frombuffer(places, np.uint8))


def choose_classes(wanted: Sequence[object] | None, available: Sequence[str]) -> list[str]:
    """The wanted class names, or all of them, sorted."""
    if wanted is not None and (isinstance(wanted, str) or not isinstance(wanted, Sequence)):
        raise InputError(f"dataset.classes must be a list such as [cat,dog], not {wanted!r}.")
    names = sorted(set(available if wanted is None else map(str, wanted)))
    for name in names:
        if name not in available:
            raise unknown_name("class", name, available)
    if len(names) < 2:
        raise InputError(f"At least two classes are needed, but there is only {names}.")
    return names


def split_named(word: object) -> int | None:
    """Its place in `Split`."""
    matches = (re.fullmatch(names, str(word).strip(), re.IGNORECASE) for names in SPLIT_NAMES)
    return next((place for place, found in enumerate(matches) if found), None)


def to_splits(words: Any, places: np.ndarray) -> np.ndarray:
    found = list(map(split_named, words))
    if None in found:
        word = str(words[found.index(None)])[:40]
        raise InputError(f"the split {word!r} is none of train, validation and test.")
    splits: np.ndarray = np.array(found, np.uint8)[places]
    return splits


def shares_of(cfg: DictConfig) -> Any:
    """Beside a test set of the user's own, none is drawn. Nor is one for a table, unless asked."""
    shares, has_test = cfg.dataset.split, cfg.dataset.get("test") is not None
    if shares == "auto":
        return None if has_test or cfg.dataset.kind == "table" else USUAL_SHARES
    if not isinstance(shares, Sequence) or isinstance(shares, str):
        return shares
    return [shares[0] + shares[2], shares[1], 0] if has_test and len(shares) == 3 else list(shares)


def split_of(
    labels: np.ndarray, own: np.ndarray | None, copies: np.ndarray, cfg: DictConfig
) -> Split:
    """`own` is the split that a column gives."""
    if own is None:
        return split_by_class(labels, shares_of(cfg), cfg.seed, copies, cfg.dataset.split == "auto")
    if untrained := set(np.unique(labels).tolist()) - set(np.unique(labels[own == 0]).tolist()):
        raise InputError(f"The class {min(untrained)!r} has no sample in the training split.")
    return Split.of(own)


def split_by_class(
    labels: Any,
    shares: Sequence[float] | None,
    seed: int,
    copies: np.ndarray | None = None,
    at_least: bool = False,
) -> Split:
    """Split each class in the proportions train : validation : test. None trains on all.

    Each sample goes with the one that `copies` names. `at_least` rounds the training share up.
    """
    shares = (1, 0, 0) if shares is None else shares
    if isinstance(shares, str) or not isinstance(shares, Sequence) or len(shares) != 3:
        raise InputError(
            f"dataset.split must be three shares such as [8,1,1], or a column, not {shares!r}."
        )
    parts = np.array([check_number(share, "Each share of dataset.split") for share in shares])
    if parts[0] == 0:
        raise InputError("dataset.split leaves nothing to train on.")
    random = np.random.default_rng(seed)
    targets = np.unique(np.asarray(labels), return_inverse=True)[1]
    copies = np.arange(len(targets)) if copies is None else copies
    sizes, part_of = np.bincount(copies, minlength=len(targets)), np.zeros_like(targets)
    for target in range(targets.max() + 1):
        members = random.permutation(np.flatnonzero((targets == target) & (sizes > 0)))
        ends = np.cumsum(parts) / parts.sum() * sizes[members].sum()
        ends = np.round(ends).clip(min=np.ceil(ends[0] - 1e-9) if at_least else 1)
        starts = sizes[members].cumsum() - sizes[members]
        part_of[members] = np.searchsorted(ends, starts, side="right")
    untrained = ~np.isin(targets, targets[part_of[copies] == 0])  # all copies of other classes'
    part_of[copies[untrained]] = 0
    return Split.of(part_of[copies])
