"""Sets in which many samples share one factor."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Label, as_array, as_float64, encode_labels
from drss_dl.arithmetic.rounding import WEIGHT_SLACK
from drss_dl.shifts.base import Factors, Shift, is_up_to_date
from drss_dl.shifts.boxes import FactorShift


class GroupShift(FactorShift):
    """Each group, such as a class or a hospital, may become more or less common.

    All the weights of a group are multiplied by one factor.

    Args:
        groups: each sample's group, as any values. Or an (n, G) matrix of memberships, with G ≥ 2
            and no negative entry: the weights are then nominal × (memberships @ factors), and the
            groups are named by their columns' numbers.
        low: the least factor: one number for all groups, or one for each in sorted order.
        high: the greatest factor, likewise.

    Raises:
        InputError: unless 0 ≤ low ≤ high, or if a membership is negative or not finite.

    Examples:
        >>> GroupShift(["cat", "dog", "cat"], low=[0.5, 1], high=[2, 1])
        <GroupShift: group 'cat' counts 0.5 to 2 times as much>
    """

    name = "group"
    labels: tuple[Label, ...]
    group: Tensor  # (n,) positions in `labels`, unless there are memberships
    memberships: Tensor | None = None
    heaviest_row = 1.0  # the greatest sum of one sample's memberships, deleted samples included

    def __init__(self, groups: Any, low: Any, high: Any) -> None:
        try:
            shape = groups.shape if hasattr(groups, "shape") else as_array(groups).shape
        except ValueError:
            raise InputError("The rows of memberships have different lengths.") from None
        if len(shape) < 2 or shape[1:] == (1,):
            self.labels, self.group = encode_labels(groups, "groups")
        else:
            self.memberships = _check_memberships(groups)
            self.labels, self.heaviest_row = (
                tuple(range(shape[1])),
                self.memberships.sum(1).max().item(),
            )
        self._set_ends(low, high)

    @property
    def radius(self) -> float:  # type: ignore[override]
        return float(max((self.high - self.low).tolist(), default=0) / 2)

    def multipliers(self, factors: Tensor) -> Tensor:
        """What each nominal weight is multiplied by, from (..., G) to (..., n)."""
        if self.memberships is None:
            return factors[..., self.group.to(factors.device)]
        return factors @ self.memberships.to(factors.device).T

    def check(self, nominal: Tensor) -> None:
        self._set_ends(self.low, self.high)  # again, since they may have been edited
        if self.memberships is None and len(self.group) != len(nominal):
            raise InputError(f"groups has {len(self.group)} values, for {len(nominal)} samples.")
        if self.memberships is not None and len(_check_memberships(self.memberships)) != len(
            nominal
        ):
            raise InputError(
                f"memberships has shape {tuple(self.memberships.shape)}, but needs one row for "
                f"each of the {len(nominal)} samples."
            )

    def factors(self, nominal: Tensor) -> Factors | None:
        if self.memberships is not None:
            return None
        return Factors(*(part.to(nominal.device) for part in (self.group, self.low, self.high)))

    def restricted(self, keep: Tensor) -> Self:
        state, key = self.state(), "group" if self.memberships is None else "memberships"
        return self.from_state(state | {key: state[key][keep.cpu()]})

    def halves(self, group: int, at: float) -> tuple[Self, Self] | None:
        """Two sets whose union is this one. None unless `at` lies within the group's range."""
        if not (self.low[group] < at < self.high[group] and is_up_to_date(type(self), "halves")):
            return None
        lower, upper = self.from_state(self.state()), self.from_state(self.state())
        lower.high[group] = upper.low[group] = at
        return lower, upper

    def scaled(self, scale: float) -> Self:
        # Ratios scale by powers, which keeps "half to double" symmetric.
        return self.from_state(self.state() | {"low": self.low**scale, "high": self.high**scale})

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.multipliers(self._ends(nominal)) * nominal
        return low, high

    def pulls(self, nominal: Tensor, rows: Tensor) -> Tensor:
        return self._swings(nominal, rows.T).T

    def spreads(self, nominal: Tensor, groups: Tensor) -> Tensor:
        """(len(groups), n): what each adds to the least weights, when its factor is at its top."""
        low, high = self._ends(nominal)
        chosen = groups[:, None] == torch.arange(len(low), device=groups.device)
        return self.multipliers(chosen * (high - low)) * nominal

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        low, high = self._ends(nominal)
        return self.multipliers(high.where(self._totals(scores * nominal) > 0, low)) * nominal

    def why_outside(self, nominal: Tensor, weights: Tensor) -> str | None:
        if beyond := super().why_outside(nominal, weights):
            return beyond
        shared = self.nearest(nominal, weights)
        uneven = ((weights - shared).abs() / shared).nan_to_num(0)
        if uneven.max() <= 2 * WEIGHT_SLACK:
            return None
        if self.memberships is not None:
            return (
                f"no covered factors give them: the nearest miss one by {100 * uneven.max():.3g}%"
            )
        return (
            f"the samples of group {self.labels[int(self.group[int(uneven.argmax())])]!r} must "
            f"share one factor, but one is {100 * uneven.max():.3g}% below the greatest"
        )

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        return self.multipliers(self.nearest_factors(nominal, weights)) * nominal

    def nearest_factors(self, nominal: Tensor, weights: Tensor) -> Tensor:
        (low, high), ratios = self._ends(nominal), (weights / nominal).where(nominal > 0, 0)
        if self.memberships is None:
            factors = low.scatter_reduce(0, self.group.to(low.device), ratios, "amax")
        else:
            factors = self._fitted_factors(ratios.cpu(), (nominal > 0).cpu()).to(low.device)
        return factors.clamp(low, high)

    def describe(self, noun: str = "group") -> str:
        ranges = list(zip(self.labels, self.low.tolist(), self.high.tolist(), strict=True))
        moving = [(label, low, high) for label, low, high in ranges if (low, high) != (1, 1)]
        if not moving or (len(self.labels) > 1 and len({own[1:] for own in ranges}) == 1):
            return f"each {noun} counts {self.low[0]:g} to {self.high[0]:g} times as much"
        parts = [
            f"{noun} {name!r} counts {a:g} to {b:g} times as much" for name, a, b in moving[:4]
        ]
        return " and ".join(parts + ([f"so on for {len(moving) - 4} more"] if moving[4:] else []))

    def state(self) -> dict[str, Any]:
        names = ("group",) if self.memberships is None else ("memberships", "heaviest_row")
        return {name: getattr(self, name) for name in ("labels", *names, "low", "high")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        shift = cls.__new__(cls)  # a restricted shift names groups that have no samples left
        vars(shift).update(state, labels=tuple(state["labels"]))
        shift._set_ends(state["low"], state["high"])
        return shift

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GroupShift) or self.state().keys() != other.state().keys():
            return False
        pairs = zip(self.state().values(), other.state().values(), strict=True)
        return all(torch.equal(a, b) if isinstance(a, Tensor) else a == b for a, b in pairs)

    def __hash__(self) -> int:
        return hash(self.labels)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.describe()}>"

    def _set_ends(self, low: Any, high: Any) -> None:
        self.low, self.high = self._per_group(low, "low"), self._per_group(high, "high")
        if not ((self.low >= 0) & (self.low <= self.high)).all():
            raise InputError(f"Each group needs 0 ≤ low ≤ high, but low={low} and high={high}.")

    def _per_group(self, values: Any, name: str) -> Tensor:
        ends = as_float64(values, name, CPU)
        if ends.shape not in ((), (len(self.labels),)):
            raise InputError(
                f"{name} has {ends.numel()} values, but there are {len(self.labels)} groups: "
                f"{', '.join(map(str, self.labels[:20]))}."
            )
        return ends.expand(len(self.labels)).clone()

    def _ends(self, like: Tensor) -> Tensor:
        return torch.stack([self.low, self.high]).to(like.device)

    def _totals(self, values: Tensor) -> Tensor:
        if self.memberships is not None:
            return values @ self.memberships.to(values.device)
        totals = values.new_zeros(*values.shape[:-1], len(self.labels))
        return totals.index_add_(-1, self.group.to(values.device), values)

    def _swings(self, nominal: Tensor, scores: Tensor) -> Tensor:
        low, high = self._ends(nominal)
        return self._totals(scores * nominal) * ((high - low) / 2)

    def _fitted_factors(self, ratios: Tensor, weighty: Tensor) -> Tensor:
        """The covered factors whose multipliers are nearest to these, in relative terms."""
        from scipy.optimize import lsq_linear  # slow to import

        assert self.memberships is not None
        moving, counted = self.low < self.high, ratios > 0
        moving &= ~self.memberships[weighty & ~counted].any(0)  # only factors of 0 give no weight
        if not (moving.any() and counted.any()):
            return self.low
        relative = self.memberships[counted] / ratios[counted, None]
        wanted, span = 1 - relative @ self.low, (self.high - self.low)[moving]
        terms = relative[:, moving].numpy(), wanted.numpy(), (np.zeros(len(span)), span.numpy())
        limits = {"method": "bvls", "tol": 1e-15, "max_iter": 20 * len(span)}
        found = torch.from_numpy(lsq_linear(*terms, **limits).x)
        return self.low + torch.zeros_like(self.low).masked_scatter(moving, found)


def plain_groups(shift: Shift) -> GroupShift | None:
    """The shift, unless it is no `GroupShift`, or a subclass that stands for another set."""
    is_plain = is_up_to_date(type(shift), "spreads")
    return shift if isinstance(shift, GroupShift) and is_plain else None


def members_of(shift: Shift) -> Tensor | None:
    """(n,) each sample's group, or else (n, G) memberships."""
    if (own := plain_groups(shift)) is None:
        return None
    return own.group if own.memberships is None else own.memberships


def _check_memberships(values: Any) -> Tensor:
    memberships = as_float64(values, "memberships", CPU).clone()
    if memberships.ndim != 2 or not memberships.numel():
        raise InputError(
            "memberships must have one row a sample and one column a group, but its shape is "
            f"{tuple(memberships.shape)}."
        )
    if (memberships < 0).any():
        row, column = (memberships < 0).nonzero()[0].tolist()
        raise InputError(f"memberships is negative at row {row}, column {column}.")
    return memberships
