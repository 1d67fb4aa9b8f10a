"""The words by which a file says that a row is for training, validation or testing."""

import re
from typing import Any

import numpy as np

from drss_dl._support.errors import InputError

SPLIT_NAMES = ("train(ing)?", "val(id(ation)?)?|dev(elopment)?", "test(ing)?")


def split_named(word: object) -> int | None:
    """Its place among those three."""
    matches = (re.fullmatch(names, str(word).strip(), re.IGNORECASE) for names in SPLIT_NAMES)
    return next((place for place, found in enumerate(matches) if found), None)


def to_splits(words: Any, places: np.ndarray) -> np.ndarray:
    found = list(map(split_named, words))
    if None in found:
        word = str(words[found.index(None)])[:40]
        raise InputError(f"the split {word!r} is none of train, validation and test.")
    splits: np.ndarray = np.array(found, np.uint8)[places]
    return splits
