"""How a table's model scales each feature, and the check that this happens exactly once."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_matrix
from drss_dl.models.columns import Columns

SEEN_ROWS = 1000
NEAR, FAR = 4, 9  # mean squares, which are 1 for the scaled training rows
EVIDENCE = 100  # a sum of squares: one number would have to be ten deviations off


class Scaling(NamedTuple):
    """(d,) each. A word's feature stays 0 or 1."""

    fill: Tensor
    center: Tensor
    scale: Tensor

    @classmethod
    def of(cls, columns: Columns | None) -> Self | None:
        """None if no feature is scaled."""
        if columns is None or not (columns.numbers[1].any() or (columns.numbers[2] != 1).any()):
            return None
        numbers, words = columns.numbers.clone(), columns.categories
        counts = [len(words[name]) if name in words else 1 for name in columns.names]
        numbers[:, [name in words for name in columns.names]] = numbers.new_tensor([[0], [0], [1]])
        own = cls(*numbers.repeat_interleave(torch.tensor(counts, device=CPU), dim=1))
        return own if own.is_scaled.any() else None

    @property
    def is_scaled(self) -> Tensor:
        return (self.center != 0) | (self.scale != 1)

    def apply(self, rows: Tensor) -> Tensor:
        return (rows.where(~rows.isnan(), self.fill) - self.center) / self.scale

    def require_plausible(self, rows: Tensor, are_scaled: bool) -> None:
        """Refuses rows that are far from the data as they are taken, and near it the other way."""
        some = check_matrix(rows[:: len(rows) // SEEN_ROWS + 1], CPU)
        taken, other = (
            own[:, self.is_scaled].square()
            for own in ((some, self.apply(some)) if are_scaled else (self.apply(some), some))
        )
        if other.mean() < NEAR and taken.mean() > FAR and (taken - other).sum() > EVIDENCE:
            raise InputError(
                f"These rows look {'unscaled' if are_scaled else 'scaled already'}. This model "
                "scales its table's columns: give their own values as a DataFrame or a NumPy "
                "array, or the rows of read_table as a tensor."
            )
