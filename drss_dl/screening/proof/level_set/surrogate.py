"""A convex function that is at most zero at every covered optimum within given ranges.

At an optimum β + Δ, with z = AΔ and its own dual α:  λ‖Δ‖² + λβ·Δ + Σ w_i (−α_i z_i) = 0.
The shift bounds that sum without w, and the loss bounds each term without α. These are steps 1 to
4 of docs/proofs/level-set.md.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import rounding
from drss_dl.arithmetic.spectrum import whitening
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.level_set.blocks import BlockBound
from drss_dl.screening.proof.level_set.objective import Objective
from drss_dl.screening.proof.proposals import finite, shares
from drss_dl.shifts.base import Terms, own_pulls
from drss_dl.svm.losses import MAX_GAIN, Minorant


class Guess(NamedTuple):
    """Limits on Δ, which the surrogate may assume."""

    used: Tensor  # (n,) bool: the samples outside the margin that take part. All others do
    reach: Tensor  # (2n,) the most that each margin falls, and then the most that it rises
    radius: Tensor  # () in norm


class Choices(NamedTuple):
    """One value for each sample that takes part. They decide how tight the function is."""

    typical: Tensor  # the size of its work, at which the shift's bound is tightest
    curved: Tensor  # bool: whether that bound is a parabola, and not a chord
    softened: Tensor  # the share of its kink that gives way to a parabola
    spans: Tensor | None = None  # for the groups' inequality: about how large each |pull·Δ| gets
    blocks: BlockBound | None = None  # which takes the place of either inequality


class Axes(NamedTuple):
    """Directions in which a chord stands in for curvature that is missing."""

    rows: Tensor  # (m, d)
    reach: Tensor  # (2m,) assumed limits on −v·Δ, and then on +v·Δ
    curvature: Tensor  # (m,)


class Bound(NamedTuple):
    """Σ w_i d_i ≥ the sum of `terms` − cost."""

    terms: Minorant  # whose quadratic part may have either sign
    cost: Tensor
    magnitude: Tensor  # of what was added up, for the rounding allowance
    bends: Tensor  # (G, d) rows v, for each of which (v·Δ)² is subtracted too
    tilt: Tensor | float = 0  # (d,) and so is tilt·Δ


class Premises:
    """A guess, made fit to be assumed. Steps 2 to 4 hold wherever Δ meets it."""

    def __init__(self, anchor: Anchor, guess: Guess) -> None:
        self.anchor, self.radius = anchor, finite(guess.radius).relu()
        # Only the work of a sample outside the margin is never negative, and may be left out.
        self.which = which = (guess.used.bool() | ~(anchor.spare > 0)).nonzero()[:, 0]
        self.rows, self.nominal = anchor.rows[which], anchor.nominal[which]
        self.shift, self.shortfall = anchor.shift_of(which), 1 - anchor.margins[which]
        self._assume(guess.reach)

    def within(self, reach: Tensor) -> "Premises":
        """The same samples, under other limits."""
        other = copy(self)
        other._assume(reach)
        return other

    def _assume(self, reach: Tensor) -> None:
        loss, n, which = self.anchor.loss, len(self.anchor.rows), self.which
        self.reach, error = finite(reach, 2 * n).relu(), self.anchor.margin_error[which]
        self.low, self.high = -self.reach[which] - error, self.reach[which + n] + error
        self.peak = loss.best_dual(self.shortfall - self.low + error)  # the greatest α
        self.least = loss.least_work(self.shortfall, self.high)
        self.greatest = -self.low * self.peak

    def assumed(self, choices: Choices) -> Tensor:
        """The sides of `reach` on which the function relies. A kink alone needs no upper limit."""
        rises = ~(self.anchor.spare[self.which] > 0) | (choices.softened != 0)
        return torch.cat([self.which, self.which[rises] + len(self.anchor.rows)])

    def bound(self, choices: Choices) -> Bound:
        """Steps 2 and 3."""
        loss, k, t = self.anchor.loss, len(self.which), self.shortfall
        curved, typical = choices.curved.bool().expand(k), finite(choices.typical, k).abs()
        terms = Terms(self.least, self.greatest, typical, curved)
        tilt: Tensor | float = 0
        if (blocks := choices.blocks) is not None and blocks.anchor is self.anchor:
            slope, bend, offset = blocks.slope[self.which], torch.zeros_like(t), torch.zeros_like(t)
            bends = torch.full_like(blocks.tilt, blocks.penalty).sqrt().diag()
            tilt, cost = blocks.tilt, blocks.cost
            size = cost + blocks.tilt_size * self.radius
        elif choices.spans is None or self.pulls is None:
            slope, bend, cost = self.shift.relax(self.nominal, terms)
            offset, bends, size = torch.zeros_like(t), self.rows[:0], cost
        else:
            slope, bend = self.shift.bounds(self.nominal)[0], torch.zeros_like(t)
            offset, bends, cost, size = self._by_groups(slope, self.pulls, choices.spans)
        work = loss.work_minorant(t, self.low, self.high, curved)
        softened = shares(choices.softened, k) * work.kink
        parabola = loss.parabola(t, self.low, self.high)
        convex = slope * (work.quadratic + softened * parabola.quadratic)
        concave = bend * self.peak.square()
        summed = Minorant(
            constant=slope * (work.constant + softened * parabola.constant),
            linear=slope * (work.linear + softened * parabola.linear) + offset,
            quadratic=convex - concave,
            kink=slope * (work.kink - softened),
        )
        return Bound(summed, cost, size + self._magnitude(slope, convex + concave), bends, tilt)

    @cached_property
    def pulls(self) -> Tensor | None:
        """How far each group's factor can move Zᵀw. None unless the shift has groups."""
        pulls = own_pulls(self.shift, self.nominal, self.anchor.scaled_rows[self.which])
        return None if pulls is None else pulls[pulls.any(1)]

    def _by_groups(self, low: Tensor, pulls: Tensor, spans: Tensor) -> tuple[Tensor, ...]:
        """docs/proofs/many-groups.md: the linear terms, the bends, the cost and its magnitude."""
        anchor, which = self.anchor, self.which
        spans, dual = finite(spans, len(pulls)).abs() + 1e-30, anchor.dual[which]
        cost = (anchor.high[which] - low) @ anchor.mismatch[which] + spans.sum() / 2
        bends = pulls / (2 * spans[:, None]).sqrt()
        pull = (anchor.high[which] * dual) @ anchor.norms[which]
        size = cost + 4 * pull * (self.radius + anchor.beta.norm() + anchor.unit)
        size = (size + bends.square().sum() * self.radius.square()) * (1 + len(pulls))
        return (low - anchor.center[which]) * dual, bends, cost, size

    def quadratic(self, bound: Bound) -> Tensor:
        """Q, before any chord."""
        matrix = (self.rows.T * bound.terms.quadratic) @ self.rows - bound.bends.T @ bound.bends
        return matrix + torch.full_like(self.anchor.beta, self.anchor.lam).diag()

    def objective(self, bound: Bound, axes: Axes) -> Objective | None:
        """Step 4, for axes that passed `checked_axes`. None unless they make it convex."""
        anchor, terms, (k, d) = self.anchor, bound.terms, self.rows.shape
        backward, forward = axes.reach.view(2, -1)
        # Within its limits, each (v·Δ + backward)(v·Δ − forward) is at most zero, and is added.
        matrix = self.quadratic(bound) + (axes.rows.T * axes.curvature) @ axes.rows
        tilt = (axes.curvature * (forward - backward)) @ axes.rows
        tilt = tilt + bound.tilt - anchor.lam * anchor.beta - terms.linear @ self.rows
        constant = terms.constant.sum() - bound.cost - axes.curvature @ (backward * forward)
        extent = axes.rows.norm(dim=1) * self.radius + backward + forward
        magnitude = bound.magnitude + axes.curvature @ extent.square()
        constant = constant - rounding(k + d * d + len(extent)) * magnitude
        basis = whitening(2 * matrix.where((tilt.sum() + constant).isfinite(), torch.nan))
        if basis is None:
            return None
        kinked = (terms.kink > 0).nonzero()[:, 0]
        kinks = self.rows[kinked] @ basis, self.shortfall[kinked], terms.kink[kinked]
        return Objective(*kinks, tilt @ basis, constant, anchor.loss, basis)

    def _magnitude(self, slope: Tensor, curvature: Tensor) -> Tensor:
        anchor, width = self.anchor, self.high - self.low
        norms, length = anchor.norms[self.which], anchor.beta.norm()
        size = norms * (self.radius + length) + anchor.unit + width
        weight = slope + anchor.high[self.which]
        steepest = anchor.loss.best_dual(self.shortfall.abs() + width)
        lipschitz = 4 * MAX_GAIN * weight * steepest + 2 * curvature * width
        trace = anchor.lam + curvature @ norms.square()
        return lipschitz @ size + self.radius * (trace * self.radius + anchor.lam * length)


def checked_axes(axes: Axes, width: int) -> Axes:
    m = len(axes.rows)
    reach, curvature = finite(axes.reach, 2 * m).relu(), finite(axes.curvature, m).relu()
    return Axes(finite(axes.rows, m, width), reach, curvature)
