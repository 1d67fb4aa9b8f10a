"""What a kept set remembers of all its samples, so that deleted ones can return from an archive."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl.shifts import GroupShift, RegionShift, Shift


class Entry(NamedTuple):
    """The certified samples, or one added batch."""

    size: int
    fingerprint: str
    weights: Tensor | None  # nominal: (1, K) if each class has one weight, or else (size,)
    groups: Tensor | None = None  # (size,) if they are named groups

    @classmethod
    def of(
        cls, fingerprint: str, targets: Tensor, weights: Tensor, shift: Shift | None = None
    ) -> "Entry":
        targets, weights = targets.cpu(), weights.cpu().double()
        by_class = weights.new_zeros(int(targets.max()) + 1).index_put_((targets,), weights)
        stored = by_class[None] if by_class[targets].equal(weights) else weights.clone()
        groups = None
        regions = isinstance(shift, RegionShift)  # which the embeddings themselves give
        if isinstance(shift, GroupShift) and shift.memberships is None and not regions:
            groups = shift.group.to(torch.uint8 if len(shift.labels) <= 256 else torch.int32)
        return cls(len(targets), fingerprint, stored, groups)

    def nominal(self, targets: Tensor) -> Tensor:
        """NaN where it is not known."""
        if self.weights is None:
            return torch.full_like(targets, torch.nan, dtype=torch.float64)
        return self.weights[0][targets] if self.weights.ndim == 2 else self.weights


def nominal_of(ledger: Sequence[Entry], targets: Tensor) -> Tensor:
    """Of all the samples."""
    parts = zip(ledger, targets.split([entry.size for entry in ledger]), strict=True)
    return torch.cat([entry.nominal(own) for entry, own in parts])


def pack_ledger(ledger: Sequence[Entry]) -> tuple[dict[str, Tensor], list[list[Any]]]:
    tensors = {
        f"ledger{number}.{name}": value
        for number, entry in enumerate(ledger)
        for name, value in entry._asdict().items()
        if isinstance(value, Tensor)
    }
    return tensors, [[entry.size, entry.fingerprint] for entry in ledger]


def unpack_ledger(tensors: dict[str, Tensor], listed: Sequence[list[Any]]) -> tuple[Entry, ...]:
    return tuple(
        Entry(
            size, fingerprint, tensors.get(f"ledger{n}.weights"), tensors.get(f"ledger{n}.groups")
        )
        for n, (size, fingerprint) in enumerate(listed)
    )
