"""Sums and products over all pairs of classes at once, on their (K, n) tables."""

from functools import cached_property

import torch
from torch import Tensor

from drss_dl.svm.classes import ClassLayout, class_pairs


class PairTables:
    """Entry (c, i) of a table belongs to sample i in its pair with class c. Its own row is idle."""

    def __init__(self, features: Tensor, layout: ClassLayout) -> None:
        self.features, self.layout, count = features, layout, layout.n_classes
        self._negative, self._positive = class_pairs(count, features.device)
        numbers = torch.arange(len(layout), device=features.device)
        table = numbers.new_zeros(count, count)
        self._numbers = table.index_put_((self._negative, self._positive), numbers) + table.T
        classes = torch.arange(count, device=features.device)
        self._signs = (classes[:, None] - classes).sign().to(features.dtype)  # [own, other]

    @cached_property
    def pair(self) -> Tensor:
        """(K, n) each entry's pair."""
        return self._numbers[:, self.layout.targets]

    @cached_property
    def idle(self) -> Tensor:
        return (self._signs == 0)[:, self.layout.targets]

    def total(self, table: Tensor) -> Tensor:
        """(P,) each pair's sum."""
        sums = table.new_zeros(len(table), len(table)).index_add_(1, self.layout.targets, table)
        return sums[self._negative, self._positive] + sums[self._positive, self._negative]

    def combine(self, table: Tensor) -> Tensor:
        """(P, d) each pair's Aᵀu."""
        sums = torch.stack([table[:, own] @ self.features[own] for own in self.layout.members])
        return sums[self._positive, self._negative] - sums[self._negative, self._positive]

    def margins(self, beta: Tensor) -> Tensor:
        """(K, n) from (P, d). The idle entries are infinite."""
        table = beta.new_empty(self.layout.table_shape)
        for own, numbers, signs in zip(
            self.layout.members, self._numbers, self._signs, strict=True
        ):
            table[:, own] = (beta[numbers] * signs[:, None]) @ self.features[own].T
        return table.masked_fill_(self.idle, torch.inf)
