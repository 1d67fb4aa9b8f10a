"""Splitting each class into training, validation and test samples."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_number
from drss_dl.rows.copies import BY_CHANCE

USUAL_SHARES = [8, 1, 1]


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
    def places(self) -> np.ndarray:
        places = np.zeros(sum(map(len, self)), np.uint8)
        places[self.validation], places[self.test] = 1, 2
        return places


def repeats_by_chance(keys: np.ndarray) -> bool:
    """Whether so many samples are equal that one more says nothing."""
    known = keys[keys != 0]
    return len(np.unique(known)) < (1 - BY_CHANCE) * len(known)


def split_by_class(
    labels: Any,
    shares: Sequence[float] | None,
    seed: int,
    copies: np.ndarray | None = None,
    at_least: bool = False,
    earlier: np.ndarray | None = None,
) -> Split:
    """Split each class in the proportions train : validation : test. None trains on all.

    Each sample goes with the one that `copies` names. `at_least` rounds the training share up.
    `earlier` has the samples that each class already has in each split, which count too.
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
        before = np.zeros(3) if earlier is None else earlier[target]
        ends = np.cumsum(parts) / parts.sum() * (sizes[members].sum() + before.sum())
        ends = np.round(ends).clip(min=np.ceil(ends[0] - 1e-9) if at_least else 1)
        ends = np.maximum.accumulate(ends - before.cumsum())
        starts = sizes[members].cumsum() - sizes[members]
        part_of[members] = np.searchsorted(ends, starts, side="right")
    untrained = ~np.isin(targets, targets[part_of[copies] == 0])  # all copies of other classes'
    part_of[copies[untrained & (earlier is None or earlier[targets, 0] == 0)]] = 0
    return Split.of(part_of[copies])
