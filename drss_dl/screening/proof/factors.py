"""A shift as a box of a few factors, however its groups were given: docs/proofs/group.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.shifts import Shift
from drss_dl.shifts.base import own_factors
from drss_dl.shifts.groups import plain_groups

Vertex = tuple[float, ...]  # one factor a group


class FactorBox(NamedTuple):
    """The shift is all factors·basis, for factors from `low` to `high`."""

    basis: Tensor  # (G, n), with no negative entry
    low: Vertex
    high: Vertex


class Groups(NamedTuple):
    """Groups whose factors move, and change some weight. The others need no axis."""

    moving: Tensor  # their numbers
    low: Tensor  # (G,) of all groups
    high: Tensor
    members: Tensor  # (n,) each sample's group, or else (n, G) memberships

    def box(self, nominal: Tensor) -> FactorBox:
        """All the fixed groups share one further factor, which is 1."""
        fixed = self.low.index_fill(0, self.moving, 0)
        if self.members.ndim == 1:
            shares, rest = (self.members == self.moving[:, None]).double(), fixed[self.members]
        else:
            shares, rest = self.members.T[self.moving], self.members @ fixed
        ends = (tuple(end[self.moving].tolist()) for end in (self.low, self.high))
        if len(self.moving) and not (rest * nominal).any():
            return FactorBox(shares * nominal, *ends)
        return FactorBox(torch.cat([shares, rest[None]]) * nominal, *((*end, 1.0) for end in ends))


def groups_of(shift: Shift, nominal: Tensor) -> Groups | None:
    if (factors := own_factors(shift, nominal)) is not None:
        members, low, high = factors
        weights = torch.zeros_like(low).index_add_(0, members, nominal)
    elif (plain := plain_groups(shift)) is not None and plain.memberships is not None:
        parts = plain.memberships, plain.low, plain.high
        members, low, high = (part.to(nominal.device) for part in parts)
        weights = nominal @ members
    else:
        return None
    return Groups(((low < high) & (weights > 0)).nonzero()[:, 0], low, high, members)
