"""Sets in which each weight is its nominal value times a bounded factor."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from drss_dl.errors import InputError
from drss_dl.inputs import CPU, Label, as_float64, check_number, encode_labels
from drss_dl.rounding import TINY, WEIGHT_SLACK, rounding
from drss_dl.shifts.base import (
    Factors,
    Image,
    Relaxation,
    Shift,
    Terms,
    chord,
    ellipsoid_image,
)


class FactorShift(Shift):
    """What follows from each weight's own bounds."""

    def center(self, nominal: Tensor) -> Tensor:
        low, high = self.bounds(nominal)
        return (low + high) / 2

    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self._swings(nominal, scores).abs().sum(-1)

    def image(self, nominal: Tensor, rows: Tensor) -> Image:
        # A sum of segments ±g lies in the ellipsoid Σ g gᵀ/p, for any shares p that add up to 1.
        segments = self._swings(nominal, rows.T).T
        lengths = segments.norm(dim=1, keepdim=True) + TINY
        total = lengths.sum() * (1 + rounding(sum(rows.shape)))
        return ellipsoid_image(segments / lengths.sqrt() * total.sqrt())

    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        low, high = self.bounds(nominal)
        slope, cost = chord(lambda term: torch.minimum(low * term, high * term), terms)
        # Where a square is allowed, |d| ≤ d²/(2s) + s/2 for any s > 0.
        half_width, typical = (high - low) / 2, terms.typical + 1e-12
        return Relaxation(
            slope=self.center(nominal).where(terms.curved, slope),
            bend=(half_width / (2 * typical)).where(terms.curved, 0),
            cost=(half_width * typical / 2).where(terms.curved, cost).sum(),
        )

    def objection(self, nominal: Tensor, weights: Tensor) -> str | None:
        low, high = self.bounds(nominal)
        beyond = torch.maximum(low - weights, weights - high)
        outside = (weights < low * (1 - WEIGHT_SLACK)) | (weights > high * (1 + WEIGHT_SLACK))
        if not outside.any():
            return None
        worst = beyond.where(outside, -1).argmax()
        return (
            f"{int(outside.sum()):,} of them leave their range. The furthest is "
            f"{weights[worst]:.6g}, which is {beyond[worst]:.3g} outside "
            f"{low[worst]:g} to {high[worst]:g}"
        )

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        return weights.clamp(*self.bounds(nominal))

    @abstractmethod
    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """δ·scores when one free factor is at its top, for each of them: (..., n) to (..., G)."""


@dataclass(frozen=True)
class Box(FactorShift):
    """Each weight may be multiplied by its own factor, from `low` to `high`."""

    low: float
    high: float
    name = "box"
    solid = True

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            object.__setattr__(self, end, check_number(getattr(self, end), f"The box's {end}"))
        if self.low > self.high:
            raise InputError(f"The box's low, {self.low:g}, is above its high, {self.high:g}.")
        object.__setattr__(self, "radius", (self.high - self.low) / 2)

    def restricted(self, keep: Tensor) -> Self:
        return self

    def scaled(self, scale: float) -> Self:
        return type(self)(*(max(0, 1 + scale * (end - 1)) for end in (self.low, self.high)))

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        return self.low * nominal, self.high * nominal

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        low, high = self.bounds(nominal)
        return high.where(scores > 0, low)

    def describe(self) -> str:
        return f"each sample counts {self.low:g} to {self.high:g} times as much"

    def state(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}

    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return scores * (self.radius * nominal)


class GroupShift(FactorShift):
    """All weights of a group are multiplied by one factor, from `low` to `high`.

    `groups` gives each sample's group, as any values. `low` and `high` are numbers, or hold one
    number for each group, in the groups' sorted order.
    """

    name = "group"

    def __init__(self, groups: Any, low: Any, high: Any) -> None:
        self._assign(*encode_labels(groups, "groups"), low, high)

    def _assign(self, labels: tuple[Label, ...], group: Tensor, low: Any, high: Any) -> None:
        self.labels, self.group = labels, group
        self.low, self.high = self._per_group(low, "low"), self._per_group(high, "high")
        self._check_ends()

    @property
    def radius(self) -> float:  # type: ignore[override]
        return float(max((self.high - self.low).tolist(), default=0) / 2)

    def _check_ends(self) -> None:
        if not ((self.low >= 0) & (self.low <= self.high)).all():
            raise InputError(
                f"Each group needs 0 ≤ low ≤ high, but low={self.low.tolist()} and "
                f"high={self.high.tolist()}."
            )

    def _per_group(self, values: Any, name: str) -> Tensor:
        ends = as_float64(values, name, CPU)
        if ends.shape not in ((), (len(self.labels),)):
            raise InputError(
                f"{name} has {ends.numel()} values, but there are {len(self.labels)} groups: "
                f"{', '.join(map(str, self.labels[:20]))}."
            )
        return ends.expand(len(self.labels)).clone()

    def check(self, nominal: Tensor) -> None:
        self._check_ends()  # again, since they may have been edited
        if len(self.group) != len(nominal):
            raise InputError(f"groups has {len(self.group)} values, for {len(nominal)} samples.")

    def factors(self, nominal: Tensor) -> Factors:
        return Factors(*(part.to(nominal.device) for part in (self.group, self.low, self.high)))

    def restricted(self, keep: Tensor) -> Self:
        return self.from_state(self.state() | {"group": self.group[keep.cpu()]})

    def scaled(self, scale: float) -> Self:
        # Ratios scale by powers, which keeps "half to double" symmetric.
        return self.from_state(self.state() | {"low": self.low**scale, "high": self.high**scale})

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        group, low, high = self.factors(nominal)
        return low[group] * nominal, high[group] * nominal

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        group, low, high = self.factors(nominal)
        return high.where(self._totals(scores * nominal) > 0, low)[:, group] * nominal

    def objection(self, nominal: Tensor, weights: Tensor) -> str | None:
        if beyond := super().objection(nominal, weights):
            return beyond
        group = self.factors(nominal).group
        shared = (self._totals(weights) / self._totals(nominal)).nan_to_num(0)[group] * nominal
        uneven = ((weights - shared).abs() / shared).nan_to_num(0)
        if uneven.max() <= WEIGHT_SLACK:
            return None
        return (
            f"the samples of group {self.labels[int(group[uneven.argmax()])]!r} must share one "
            f"factor, but one is {100 * uneven.max():.3g}% away from their mean"
        )

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        group, low, high = self.factors(nominal)
        ratios = (weights / nominal).where(nominal > 0, 0)
        return low.scatter_reduce(0, group, ratios, "amax").minimum(high)[group] * nominal

    def describe(self) -> str:
        ranges = zip(self.labels, self.low.tolist(), self.high.tolist(), strict=True)
        moving = [(label, low, high) for label, low, high in ranges if (low, high) != (1, 1)]
        if not moving or (len(self.labels) > 1 and self.low.std() == self.high.std() == 0):
            return f"each group counts {self.low[0]:g} to {self.high[0]:g} times as much"
        parts = [f"group {name!r} counts {a:g} to {b:g} times as much" for name, a, b in moving[:4]]
        return " and ".join(parts + ([f"so on for {len(moving) - 4} more"] if moving[4:] else []))

    def state(self) -> dict[str, Any]:
        return {"labels": self.labels, "group": self.group, "low": self.low, "high": self.high}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        shift = cls.__new__(cls)  # a restricted shift names groups that have no samples left
        shift._assign(tuple(state["labels"]), state["group"], state["low"], state["high"])
        return shift

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GroupShift) or self.labels != other.labels:
            return False
        pairs = (self.group, other.group), (self.low, other.low), (self.high, other.high)
        return all(torch.equal(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return hash(self.labels)

    def __repr__(self) -> str:
        return f"<GroupShift: {self.describe()}>"

    def _totals(self, values: Tensor) -> Tensor:
        totals = values.new_zeros(*values.shape[:-1], len(self.labels))
        return totals.index_add_(-1, self.group.to(values.device), values)

    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        low, high = self.bounds(nominal)
        return self._totals(scores * ((high - low) / 2))
