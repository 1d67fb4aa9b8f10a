"""Finding the rows that are copies of one sample, so that no split or fold comes between them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import host_chunks
from drss_dl.rows.stored_rows import StoredRows

MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with its bits well spread
BY_CHANCE = 0.1  # the share of the equal pairs of rows that chance may explain
COMPARED = 5000  # rows, from which that chance is estimated


def row_hashes(batches: Iterable[Tensor]) -> np.ndarray:
    """64 bits for each row, which do not depend on its floating type."""
    found = []
    for part in (part for batch in batches for part in host_chunks(batch)):
        bits = (part.double().numpy() + 0.0).view(np.uint64)
        bits = bits + np.arange(bits.shape[1], dtype=np.uint64) * MIXER
        for _ in range(2):
            bits = (bits ^ (bits >> np.uint64(32))) * MIXER
        found.append(bits.sum(1))
    return np.concatenate(found)


def checksums(batches: Iterable[Tensor]) -> np.ndarray:
    """16 bits of each row. Unlike a fingerprint, they still serve when some rows are gone."""
    return (row_hashes(batches) >> np.uint64(48)).astype(np.int16)


def first_copies(keys: Iterable[Hashable]) -> np.ndarray:
    """For each sample, the position of the first that has its key."""
    firsts = dict[Hashable, int]()
    return np.array([firsts.setdefault(key, row) for row, key in enumerate(keys)], dtype=int)


def first_equal_rows(X: Any, hashes: np.ndarray | None = None) -> np.ndarray:
    """As `first_copies`, for a matrix in memory or on disk.

    A few columns of few values, such as sex and blood group, make different samples equal. Those
    are no copies, and holding out all the rows of one combination would misjudge the model.
    """
    stored = isinstance(X, StoredRows)
    X = X if stored else torch.as_tensor(X)
    if hashes is None:
        hashes = row_hashes((batch for _, batch in X.batches("Comparing")) if stored else [X])
    _, firsts, places, counts = np.unique(hashes, True, True, True)
    n, pairs = len(hashes), (counts * (counts - 1.0)).sum()
    if pairs:
        some = X[:: n // COMPARED + 1].cpu().double().numpy()
        if _chance_of_equal_rows(some) * n * (n - 1) <= BY_CHANCE * pairs:
            return np.asarray(firsts[places])
    return np.arange(n)


def _chance_of_equal_rows(X: np.ndarray) -> float:
    """If the columns were independent."""
    shares = (np.unique(column, return_counts=True)[1] / len(X) for column in X.T)
    return float(np.prod([own @ own for own in shares]))
