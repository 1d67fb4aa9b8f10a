"""From a table's columns to features: words one-hot, gaps filled, and numbers scaled."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.memory import require_dense_fits
from drss_dl._support.names import pack_names, unpack_names
from drss_dl.formats.tables.schema import Table

log = logging.getLogger(__name__)

GAP, HIDDEN = "(missing)", "(forgotten) "
UNEVEN = 100  # the ratio of two columns' spreads from which scaling is suggested


@dataclass(frozen=True, eq=False)
class Columns:
    """An encoding that is fitted once, on the training rows, and is then frozen."""

    names: Sequence[str]
    categories: Mapping[str, Sequence[str]]
    numbers: Tensor  # (3, d): what fills each column's gaps, its centre, and its scale

    @classmethod
    def fit(cls, table: Table, rows: np.ndarray, scale: bool) -> Self:
        X, numbers = table.X[rows], np.zeros((3, len(table.feature_names)))
        numbers[2], categories = 1, {}
        for place, name in enumerate(table.feature_names if table.has_cells else ()):
            present = X[~np.isnan(X[:, place]), place]
            if name in table.categories:
                seen = [table.categories[name][int(code)] for code in np.unique(present)]
                categories[name] = seen + [GAP] * (len(present) < len(X))
            elif len(present):
                numbers[0, place] = np.median(present)
        if scale:
            X = np.where(np.isnan(X), numbers[0], X)
            sparse = not table.has_cells and np.count_nonzero(X) < X.size / 4  # and should stay so
            numbers[1], numbers[2] = (
                0 if sparse else X.mean(0),
                np.where(np.ptp(X, axis=0) > 0, X.std(0), 1),
            )
        return cls(list(table.feature_names), categories, torch.from_numpy(numbers))

    @property
    def feature_names(self) -> list[str]:
        return [
            feature
            for name in self.names
            for feature in (
                [f"{name}={word}" for word in self.categories[name]]
                if name in self.categories
                else [name]
            )
        ]

    def apply(self, table: Table) -> np.ndarray:
        """A word that the training rows did not have sets none of its column's features."""
        if table.X.shape[1] != len(self.names):
            raise InputError(f"The table has {table.X.shape[1]} columns, not {len(self.names)}.")
        fill, center, scale = self.numbers.numpy()
        X = (np.where(np.isnan(table.X), fill, table.X) - center) / scale
        if not self.categories:
            return X
        require_dense_fits(len(X), len(self.feature_names), "One feature for each word")
        parts = []
        for place, name in enumerate(self.names):
            if name not in self.categories:
                parts.append(X[:, [place]])
                continue
            if name not in table.categories:
                raise InputError(
                    f"The model takes words in column {name!r}, which this format lacks."
                )
            known = {word: code for code, word in enumerate(self.categories[name])}
            words = *table.categories[name], GAP
            codes = np.array([known.get(word, known.get(_hidden(word), -1)) for word in words])
            own = codes[np.nan_to_num(table.X[:, place], nan=-1).astype(int)]
            parts.append(own[:, None] == np.arange(len(known)))
            if (own < 0).any():
                log.info(
                    "In %d rows, column %r has a word that training did not have.",
                    (own < 0).sum(),
                    name,
                )
        return np.hstack(parts).astype(np.float64)

    def filled(self, X: Any) -> Any:
        """Unscaled features, in the order of `feature_names`, with the gaps filled as in a file."""
        if isinstance(X, list | tuple) and X and isinstance(X[0], list | tuple | np.ndarray):
            with suppress(ValueError, TypeError):  # which the check of any matrix reports
                X = np.array(X, dtype=np.float64)
        if not (isinstance(X, np.ndarray) and X.dtype.kind == "f" and X.ndim == 2):
            return X
        fill = []
        for name, median in zip(self.names, self.numbers[0].tolist(), strict=True):
            words = self.categories.get(name)
            fill += [median] if words is None else [float(word == GAP) for word in words]
        return np.where(np.isnan(X), fill, X) if X.shape[1] == len(fill) else X

    def hiding(self, features: np.ndarray) -> Self:
        """With a hash in place of the word of each marked feature. The encoding stays the same."""
        categories, flags = {}, iter(features.tolist())
        for name in self.names:
            if name not in self.categories:
                next(flags)
                continue
            categories[name] = [
                _hidden(word)
                if next(flags) and word != GAP and not word.startswith(HIDDEN)
                else word
                for word in self.categories[name]
            ]
        return replace(self, categories=categories)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        stored = self.numbers - self.numbers.new_tensor([[0], [0], [1]]) * (self.numbers == 1)
        return {"columns": stored}, {"names": pack_names(self.names), "categories": self.categories}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        numbers = tensors["columns"].clone()
        numbers[2][numbers[2] == 0] = 1  # stored as 0, so that a sparse table's stay small
        return cls(unpack_names(fields["names"]), fields["categories"], numbers)


def _hidden(word: str) -> str:
    return (
        HIDDEN + hashlib.blake2b(word.encode(errors="backslashreplace"), digest_size=8).hexdigest()
    )


def is_matrix(table: Table) -> bool:
    """Whether its numbers came as an array, vectors or LIBSVM's pairs, and so share one unit."""
    is_array = table.lines is None and not (table.dialect and table.dialect.header)
    return is_array or not table.has_cells


def uneven_scales(table: Table) -> bool:
    numeric = [
        place for place, name in enumerate(table.feature_names) if name not in table.categories
    ]
    spreads = np.nanstd(table.X[:, numeric], axis=0)
    spreads = np.append(spreads[spreads > 0], [0.5] * bool(table.categories))
    return len(spreads) > 1 and bool(spreads.max() > UNEVEN * spreads.min())
