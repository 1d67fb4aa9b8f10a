"""The level-set rule: which guessed ranges are proven. This is step 6 of docs/proofs/level-set.md.

A guess gives a convex region that holds every optimum within the guess. If the region lies strictly
inside the guess, no optimum is outside it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.closed_forms.sphere import Sphere
from drss_dl.screening.proof.level_set.enclosure import Enclosure, Reach
from drss_dl.screening.proof.level_set.surrogate import Axes, Choices, Guess, Premises, checked_axes
from drss_dl.screening.proof.proposals import finite
from drss_dl.screening.proof.region import Region


class Trial:
    """A guess, its function F, and the bounds on the region F ≤ 0 that have been shown so far."""

    def __init__(self, anchor: Anchor, guess: Guess, choices: Choices, axes: Axes) -> None:
        self.anchor, self.premises = anchor, Premises(anchor, guess)
        self.assumed, self.axes = (
            self.premises.assumed(choices),
            checked_axes(axes, len(anchor.beta)),
        )
        self.objective = self.premises.objective(self.premises.bound(choices), self.axes)
        self.enclosure: Enclosure | None = None

    def enclose(self, dual: Tensor, axes: Tensor, shape: Tensor) -> Enclosure:
        if self.objective is None:
            raise ValueError("This guess gave no convex function.")
        self.enclosure = Enclosure(self.objective, dual, axes, shape)
        self._watched: dict[str, Reach] = {}
        return self.enclosure

    @property
    def margins(self) -> Reach:
        return self._reach("margins", self.anchor.rows)

    def along(self, rows: Tensor) -> Reach:
        """Bounds along other directions. It remembers those of its axes, and the latest others."""
        if rows is self.axes.rows:
            return self._reach("axes", rows)
        return self._reach("others", finite(rows, *rows.shape))

    def _reach(self, name: str, rows: Tensor) -> Reach:
        if self.enclosure is None:
            raise ValueError("The region has no enclosure yet.")
        known = self._watched.get(name)  # read once, so that it is these rows' in any thread
        if known is None or not (known.rows is rows or known.rows.equal(rows)):
            known = self._watched[name] = Reach(self.enclosure, rows)
        return known


class LevelSet(Region):
    """What is proven about Δ = β* − β, for all covered optima β*. It starts as the sphere rule."""

    grows_tighter = True
    # It is asked for cuts along some rows, and told the falls that would suffice, if any.
    search: Callable[[Tensor, Tensor | None], None] | None = None

    def __init__(self, anchor: Anchor) -> None:
        self.anchor, self.sphere = anchor, Sphere(anchor)
        self._reach, self._radius = self.sphere.reach(anchor.rows), self.sphere.longest
        self._proven: Trial | None = None

    @property
    def reach(self) -> Tensor:
        """(2n,) the most that each margin can fall, and then the most that it can rise."""
        return self._reach.clone()

    @property
    def radius(self) -> Tensor:
        return self._radius.clone()

    def along(self, rows: Tensor) -> Tensor:
        """The same as `reach`, for other rows."""
        known = self.sphere.reach(rows)
        return known if self._proven is None else known.fmin(self._proven.along(rows)[:].relu())

    def least(self, rows: Tensor) -> Tensor:
        at_anchor = Body.around(self.anchor.beta).least(rows)
        return at_anchor - self.along(rows)[: len(rows)] * (1 + self.anchor.rounding)

    def searched(self, rows: Tensor, levels: Tensor | None = None) -> Tensor:
        """The same, after a search along each row, which may stop once it is above its level."""
        if self.search is not None and len(rows):
            self.search(rows.clone(), None if levels is None else rows @ self.anchor.beta - levels)
            self.anchor.require_intact()
        return self.least(rows)

    def body(self) -> Body | None:
        """The box around the region that was last confirmed."""
        if self._proven is None or (box := self._proven.enclosure) is None:
            return None
        basis = box.objective.basis
        frame, extent = basis @ box.axes, (box.middle.abs() + box.half).norm()
        error = 2 * box.rounding * basis.norm() * (box.longest + len(basis) ** 0.5 * extent)
        return Body.around(self.anchor.beta + frame @ box.middle, error, edges=(frame * box.half).T)

    def confirm(self, trial: Trial) -> bool:
        """Accept the trial if its region is strictly inside each limit that is not yet proven."""
        if trial.anchor is not self.anchor or trial.enclosure is None:
            return False
        premises, sides, axes = trial.premises, trial.assumed, trial.axes
        checks = [
            (trial.margins[sides], premises.reach[sides], self._reach[sides]),
            (trial.enclosure.radius, premises.radius, self._radius),
            (trial.along(axes.rows)[:], axes.reach, self.along(axes.rows)),
        ]
        met = [((found < limit) | (limit >= known)).all() for found, limit, known in checks]
        if not torch.stack(met).all():
            return False
        self._proven = trial
        self.collect()
        return True

    def collect(self) -> None:
        """Take in the latest bounds on the region that was last confirmed."""
        if self._proven is not None and self._proven.enclosure is not None:
            self._reach = self._reach.fmin(self._proven.margins[:].relu())
            self._radius = self._radius.fmin(self._proven.enclosure.radius)

    def holds(self, samples: Tensor) -> Tensor:
        return self._reach[self.anchor.sides[samples]] < self.anchor.room[samples]
