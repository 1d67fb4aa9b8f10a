"""The means that stand for merged samples in a kept set."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from drss_dl._support.palette import pack_column, unpack_column
from drss_dl.screening.proof.merging import NONE, average
from drss_dl.shifts import GroupShift

PREFIX = "means."


@dataclass(frozen=True, eq=False)
class Means:
    """Each merged set has a plain mean. Under overlapping groups it also has one for each group."""

    rows: Tensor  # (m, d) in float64
    weights: Tensor  # (m,) the sum of their samples' nominal weights, times any memberships
    errors: Tensor  # (m,) from rounding
    longest: Tensor  # ()
    sets: Tensor  # (m,) the set that each stands for
    columns: Tensor  # (m,) the group whose memberships weigh it, or `NONE` for a plain mean
    set_targets: Tensor  # (S,)
    set_groups: Tensor  # (S,) or `NONE` where that is not one known group
    members: Tensor  # (n_total,) each sample's set, counted from 1, or 0. In the least type
    nominal: Tensor  # (n_total,) what each merged sample weighs in its mean, or 0
    memberships: Tensor | None = None  # (k, G) of the merged samples

    @classmethod
    def of(
        cls,
        batches: Iterable[Tensor],
        sets: Tensor,
        targets: Tensor,
        nominal: Tensor,
        groups: Tensor | None,
    ) -> Self:
        """From the merged samples' rows, and the other terms of all samples. All are on the CPU."""
        own = (sets != NONE).nonzero()[:, 0]
        numbers, shares = sets[own], nominal.new_ones(len(own), 1)
        set_targets = numbers.new_zeros(int(numbers.max()) + 1).index_put_((numbers,), targets[own])
        set_groups, memberships = torch.full_like(set_targets, NONE), None
        if groups is not None and groups.ndim == 1:
            set_groups[numbers] = groups[own]
        elif groups is not None:
            shares = torch.cat([shares, memberships := groups[own]], dim=1)
        rows, weights, errors, longest = average(batches, numbers, shares * nominal[own, None])
        used, width = weights.nonzero()[:, 0], shares.shape[1]
        places = used // width, used % width - 1
        parts = rows[used], weights[used], errors[used], longest, *places
        return cls(
            *parts, set_targets, set_groups, _small(sets + 1), nominal * (sets != NONE), memberships
        )

    @property
    def targets(self) -> Tensor:
        return self.set_targets[self.sets]

    @property
    def positions(self) -> Tensor:
        """Of the merged samples, among all."""
        return self.members.nonzero()[:, 0]

    @property
    def sample_sets(self) -> Tensor:
        """(k,) the set of each merged sample."""
        return self.members[self.positions].long() - 1

    def of_values(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The same means of one number for each of all the samples, and their errors."""
        own, shares = self.positions, self.nominal.new_ones(len(self.positions), 1)
        if self.memberships is not None:
            shares = torch.cat([shares, self.memberships], dim=1)
        found = average([values[own, None]], self.sample_sets, shares * self.nominal[own, None])
        # A set may have lost its members, and then no refit is proven without the archive.
        places = (self.sets * shares.shape[1] + self.columns + 1).clamp(max=len(found.rows) - 1)
        return found.rows[places, 0], found.errors[places]

    def shift_with(self, shift: GroupShift) -> GroupShift:
        """The kept samples' shift, with the means as further samples."""
        if shift.memberships is None:
            group = torch.cat([shift.group, self.set_groups[self.sets]])
            return shift.from_state(shift.state() | {"group": group})
        own = self.columns[:, None] == torch.arange(len(shift.labels), device=self.columns.device)
        return shift.from_state(
            shift.state() | {"memberships": torch.cat([shift.memberships, own])}
        )

    def extended(self, n_total: int, more: Self | None = None) -> Self:
        """For a kept set that has grown, and so has no shift. `more` are of all its samples."""
        plain = {name: getattr(self, name)[self.columns == NONE] for name in PER_MEAN}
        members = self.members.long()
        members = torch.cat([members, members.new_zeros(n_total - len(members))])
        nominal = torch.cat([self.nominal, self.nominal.new_zeros(n_total - len(self.nominal))])
        own = replace(self, **plain, members=_small(members), nominal=nominal, memberships=None)
        if more is None:
            return own
        count = len(self.set_targets)
        later = replace(more, sets=more.sets + count)
        names = *PER_MEAN, "set_targets", "set_groups"
        joined = {name: torch.cat([getattr(own, name), getattr(later, name)]) for name in names}
        members = members.where(more.members == 0, more.members.long() + count)
        longest = self.longest.maximum(more.longest)
        return replace(
            own, **joined, members=_small(members), nominal=nominal + more.nominal, longest=longest
        )

    def pack(self) -> dict[str, Tensor]:
        own = {name: value for name, value in vars(self).items() if value is not None}
        nominal = pack_column(f"{PREFIX}nominal", own.pop("nominal").numpy())
        return {PREFIX + name: value for name, value in own.items()} | nominal

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor]) -> Self | None:
        stored = {
            own.name: tensors[PREFIX + own.name]
            for own in fields(cls)
            if PREFIX + own.name in tensors
        }
        if not stored:
            return None
        nominal = unpack_column(f"{PREFIX}nominal", tensors, len(stored["members"]))
        return cls(**stored | {"nominal": torch.from_numpy(nominal)})


PER_MEAN = ("rows", "weights", "errors", "sets", "columns")


def _small(numbers: Tensor) -> Tensor:
    most = int(numbers.max())
    return numbers.to(torch.uint8 if most < 2**8 else torch.int16 if most < 2**15 else torch.int32)
