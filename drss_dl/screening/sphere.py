"""The sphere rule: a ball of half the paper's radius, whose centre moves with the weights."""

from functools import cached_property

import torch
from torch import Tensor

from drss_dl.screening.anchor import Anchor


class Sphere:
    """Bounds on v·(β* − β) over all covered optima β*, for any direction v.

    With the set scaled by t about its centre, the bound is
    v·offset ± (t·drift(v) + ‖v‖ sqrt(c₀ + c₁t + c₂t²)).
    """

    def __init__(self, anchor: Anchor) -> None:
        self.anchor = anchor
        lam = anchor.lam
        self.offset = anchor.residual / (2 * lam)
        self._error = anchor.residual_error / lam
        self._stretch = anchor.image.radius / (2 * lam)
        base = self.offset.norm()
        self._c0 = base.square() + anchor.center @ anchor.mismatch / lam
        mismatch = anchor.shift.support(anchor.nominal, anchor.mismatch)
        self._c1 = 2 * base * self._stretch + mismatch / lam
        self._c2 = self._stretch.square()
        self._radius = (self._c0 + self._c1 + self._c2).sqrt() + self._error
        self.longest = (base + self._stretch + self._radius) * (1 + anchor.rounding)  # ‖β* − β‖

    def ranges(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest v·(β* − β), for each row v."""
        return self._ranges(directions, self._drift(directions))

    def removable(self) -> Tensor:
        """Which samples are proven to stay outside the margin."""
        return -self._ranges(self.anchor.rows, self._row_drift)[0] < self.anchor.spare

    def critical_scales(self) -> Tensor:
        """For each sample, the greatest scale t of the set at which the rule removes it."""
        anchor = self.anchor
        spare = anchor.spare + anchor.rows @ self.offset - anchor.norms * self._error
        return first_contact(spare, self._row_drift, anchor.norms, (self._c0, self._c1, self._c2))

    def _ranges(self, directions: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        spread = (drift + directions.norm(dim=1) * self._radius) * (1 + self.anchor.rounding)
        middle = directions @ self.offset
        return middle - spread, middle + spread

    def _drift(self, directions: Tensor) -> Tensor:
        """How far the centre can move along each direction."""
        factor, norms = self.anchor.image.factor, directions.norm(dim=1)
        along = (directions @ factor.T).norm(dim=1) + self.anchor.rounding * factor.norm() * norms
        return torch.minimum(along / (2 * self.anchor.lam), norms * self._stretch)

    @cached_property
    def _row_drift(self) -> Tensor:
        return self._drift(self.anchor.rows)


def first_contact(
    spare: Tensor, drift: Tensor, norms: Tensor, squared_radius: tuple[Tensor, Tensor, Tensor]
) -> Tensor:
    """Just under the least t ≥ 0 with t·drift + norms·sqrt(c₀ + c₁t + c₂t²) ≥ spare."""
    c0, c1, c2 = (norms.square() * coefficient for coefficient in squared_radius)
    constant, linear = spare.square() - c0, 2 * spare * drift + c1
    quadratic = (c2 - drift.square()).relu()
    root = 2 * constant / (linear + (linear.square() + 4 * quadratic * constant).sqrt())
    return torch.where((spare > 0) & (constant > 0), root * (1 - 1e-6), 0)
