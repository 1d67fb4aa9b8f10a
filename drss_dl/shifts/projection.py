"""Any shift, seen on some of its samples: the safe way to restrict a set of unknown shape."""

from typing import Any, Self

import torch
from torch import Tensor

from drss_dl.shifts.base import (
    Ellipsoid,
    Factors,
    Relaxation,
    Shift,
    Terms,
    is_up_to_date,
    overridden,
    own_factors,
    own_pulls,
)
from drss_dl.shifts.packing import pack_shift, unpack_shift


def restrict(shift: Shift, nominal: Tensor, keep: Tensor) -> Shift:
    """The shift for the samples at the positions `keep`, out of all that `nominal` weighs."""
    if is_up_to_date(type(shift), "restricted"):
        return shift.restricted(keep)
    if len(keep) == len(nominal) and torch.equal(keep, torch.arange(len(keep)).to(keep)):
        return shift
    return Projection(shift, nominal, keep)


class Projection(Shift):
    """All w[keep] for w in the whole set. It pads each question with zeros, and asks that."""

    name = "projection"

    def __init__(self, whole: Shift, nominal: Tensor, keep: Tensor) -> None:
        self.whole, self.radius = whole, whole.radius
        self._nominal, self._keep = nominal.clone(), keep.clone()

    def center(self, nominal: Tensor) -> Tensor:
        return self._own(self.whole.center(self._all(nominal)))

    def anchor_weights(self, nominal: Tensor) -> Tensor:
        return self._own(self.whole.anchor_weights(self._all(nominal)))

    def factors(self, nominal: Tensor) -> Factors | None:
        factors = own_factors(self.whole, self._all(nominal))
        return factors and factors._replace(group=self._own(factors.group))

    def pulls(self, nominal: Tensor, rows: Tensor) -> Tensor | None:
        return own_pulls(self.whole, self._all(nominal), self._padded(rows.T).T)

    def with_radius(self) -> Self:
        return type(self)(overridden(self.whole, "with_radius")(), self._nominal, self._keep)

    def restricted(self, keep: Tensor) -> Self:
        return type(self)(self.whole, self._nominal, self._keep[keep.to(self._keep.device)])

    def scaled(self, scale: float) -> Self:
        return type(self)(self.whole.scaled(scale), self._nominal, self._keep)

    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.whole.bounds(self._all(nominal))
        return self._own(low), self._own(high)

    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self.whole.support(self._all(nominal), self._padded(scores))

    def image(self, nominal: Tensor, rows: Tensor) -> Ellipsoid:
        return self.whole.image(self._all(nominal), self._padded(rows.T).T)

    def max_quadratic(self, nominal: Tensor, slope: Tensor, rows: Tensor, offset: Tensor) -> Tensor:
        padded = self._padded(slope), self._padded(rows.T).T
        return self.whole.max_quadratic(self._all(nominal), *padded, offset)

    def max_norm(self, nominal: Tensor, scales: Tensor) -> Tensor:
        return self.whole.max_norm(self._all(nominal), self._padded(scales))

    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        slope, bend, cost = self.whole.relax(self._all(nominal), Terms(*map(self._padded, terms)))
        return Relaxation(self._own(slope), self._own(bend), cost)

    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        return self._own(self.whole.worst(self._all(nominal), self._padded(scores)))

    def why_outside(self, nominal: Tensor, weights: Tensor) -> str | None:
        """Only one choice of the other weights is tried, so some covered weights are refused."""
        return overridden(self.whole, "why_outside")(self._all(nominal), self._completed(weights))

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        return self._own(self.whole.nearest(self._all(nominal), self._completed(weights)))

    def describe(self) -> str:
        return self.whole.describe()

    def state(self) -> dict[str, Any]:
        tensors, fields = pack_shift(self.whole)
        return tensors | {"whole": fields, "nominal": self._nominal, "keep": self._keep}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(unpack_shift(state, state["whole"]), state["nominal"], state["keep"])

    def _all(self, like: Tensor) -> Tensor:
        return self._nominal.to(like.device)

    def _own(self, values: Tensor) -> Tensor:
        return values[..., self._keep.to(values.device)]

    def _padded(self, values: Tensor) -> Tensor:
        padded = values.new_zeros(*values.shape[:-1], len(self._nominal))
        return padded.index_copy(-1, self._keep.to(values.device), values)

    def _completed(self, weights: Tensor) -> Tensor:
        """With the other samples at their group's factor, or else at the centre."""
        nominal, keep = self._all(weights), self._keep.to(weights.device)
        others = self.whole.center(nominal)
        if (factors := own_factors(self.whole, nominal)) is not None:
            group, middle = factors.group, (factors.low + factors.high) / 2
            weighty = nominal[keep] > 0
            ratios, groups = (weights / nominal[keep])[weighty], group[keep][weighty]
            others = middle.scatter_reduce(0, groups, ratios, "amax", include_self=False)[group]
            others = others * nominal
        return others.index_copy(0, keep, weights)
