"""The sphere rule: a ball of half the paper's radius, whose centre moves with the weights.

It follows docs/proofs/closed-forms.md.
"""

from functools import cached_property

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.region import Region


class Sphere(Region):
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

    def reach(self, rows: Tensor) -> Tensor:
        """The greatest −v·(β* − β) for each row v, and then the greatest +v·(β* − β), or zero."""
        spread, middle = self._spread(rows, self._drift(rows)), rows @ self.offset
        return torch.cat([spread - middle, spread + middle]).relu()

    def body(self) -> Body:
        anchor = self.anchor
        drift = anchor.image.factor / (2 * anchor.lam)
        radius = self._radius + anchor.rounding * self.offset.norm()
        return Body.around(anchor.beta + self.offset, radius, drift, allowance=anchor.rounding)

    def holds(self, samples: Tensor) -> Tensor:
        anchor = self.anchor
        return (self._spread(anchor.rows, self._row_drift) - self._away < anchor.room)[samples]

    def critical_scales(self) -> Tensor:
        """For each sample, the greatest scale t of the set at which the rule removes it."""
        anchor, squared_radius = self.anchor, (self._c0, self._c1, self._c2)
        return critical_scales(anchor, anchor.rows @ self.offset, self._row_drift, squared_radius)

    def _spread(self, directions: Tensor, drift: Tensor) -> Tensor:
        return (drift + directions.norm(dim=1) * self._radius) * (1 + self.anchor.rounding)

    def _drift(self, directions: Tensor) -> Tensor:
        """How far the centre can move along each direction."""
        factor, norms = self.anchor.image.factor, directions.norm(dim=1)
        along = (directions @ factor.T).norm(dim=1) + self.anchor.rounding * factor.norm() * norms
        return torch.minimum(along / (2 * self.anchor.lam), norms * self._stretch)

    @cached_property
    def _away(self) -> Tensor:
        """How far the offset takes each sample from the margin."""
        return self.anchor.rows @ self.offset * self.anchor.side

    @cached_property
    def _row_drift(self) -> Tensor:
        """Infinite for the samples that even a drift of zero could not hold."""
        rows, candidates = self.anchor.rows, self.anchor.room + self._away > 0
        drift = torch.full_like(self.anchor.spare, torch.inf)
        return drift.masked_scatter(candidates, self._drift(rows[candidates]))


def critical_scales(
    anchor: Anchor, rise: Tensor, drift: Tensor, squared_radius: tuple[Tensor, Tensor, Tensor]
) -> Tensor:
    """Just under the least t ≥ 0 with t·drift + ‖a‖ sqrt(c₀ + c₁t + c₂t²) ≥ spare + rise."""
    # These two grow with the weights, which at scale t are at most 1 + t times the set's own top.
    error = anchor.norms * anchor.residual_error / anchor.lam
    spare, drift = anchor.spare + rise - error, drift + error + anchor.slack
    c0, c1, c2 = (anchor.norms.square() * coefficient for coefficient in squared_radius)
    constant, linear = spare.square() - c0, 2 * spare * drift + c1
    quadratic = (c2 - drift.square()).relu()
    root = 2 * constant / (linear + (linear.square() + 4 * quadratic * constant).sqrt())
    return torch.where((spare > 0) & (constant > 0), root * (1 - CLEARANCE), 0)
