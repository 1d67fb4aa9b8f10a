"""What a kept set remembers of all its samples, so that deleted ones can return from an archive."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl.rows.copies import row_hashes
from drss_dl.shifts import GroupShift, RegionShift, Shift


class Entry(NamedTuple):
    """The certified samples, or one added batch."""

    size: int
    fingerprint: str
    weights: Tensor | None  # nominal: (1, K) if each class has one weight, or else (size,)
    groups: Tensor | None = None  # (size,) if they are named groups
    marks: Tensor | None = None  # (size,) each row's checksum plus its target, in 16 bits

    @classmethod
    def of(
        cls,
        fingerprint: str,
        rows: Iterable[Tensor],
        targets: Tensor,
        weights: Tensor,
        shift: Shift | None = None,
    ) -> "Entry":
        targets, weights = targets.cpu(), weights.cpu().double()
        by_class = weights.new_zeros(int(targets.max()) + 1).index_put_((targets,), weights)
        stored = by_class[None] if by_class[targets].equal(weights) else weights.clone()
        groups = None
        regions = isinstance(shift, RegionShift)  # which the embeddings themselves give
        if isinstance(shift, GroupShift) and shift.memberships is None and not regions:
            groups = shift.group.to(torch.uint8 if len(shift.labels) <= 256 else torch.int32)
        return cls(len(targets), fingerprint, stored, groups, (checksums(rows) + targets).short())

    def nominal(self, targets: Tensor) -> Tensor:
        """NaN where it is not known."""
        if self.weights is None:
            return torch.full_like(targets, torch.nan, dtype=torch.float64)
        return self.weights[0][targets] if self.weights.ndim == 2 else self.weights


def checksums(batches: Iterable[Tensor]) -> Tensor:
    """16 bits of each row. Unlike a fingerprint, they still serve when some rows are gone."""
    return torch.from_numpy((row_hashes(batches) >> np.uint64(48)).astype(np.int64))


def without_marks(ledger: Sequence[Entry], positions: Tensor) -> tuple[Entry, ...]:
    gone = positions.new_zeros(sum(entry.size for entry in ledger), dtype=torch.bool)
    parts = gone.index_fill(0, positions, True).split([entry.size for entry in ledger])
    return tuple(
        entry if entry.marks is None else entry._replace(marks=entry.marks.masked_fill(own, 0))
        for entry, own in zip(ledger, parts, strict=True)
    )


def nominal_of(ledger: Sequence[Entry], targets: Tensor) -> Tensor:
    """Of all the samples, from the targets that they came with."""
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
        Entry(size, fingerprint, *(tensors.get(f"ledger{n}.{name}") for name in Entry._fields[2:]))
        for n, (size, fingerprint) in enumerate(listed)
    )
