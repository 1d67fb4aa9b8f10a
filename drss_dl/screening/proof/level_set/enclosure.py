"""Proven bounds on how far the region F ≤ 0 reaches: step 5 of docs/proofs/level-set.md.

Every bound only ever falls, and a NaN never replaces one.
"""

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.level_set.objective import Objective
from drss_dl.screening.proof.proposals import finite


class Enclosure:
    """A box around the region, on proposed axes. It starts as the cube around one ball.

    `shape` maps the unit ball to about the region's shape. It only scales the normals of cuts.
    """

    def __init__(self, objective: Objective, dual: Tensor, axes: Tensor, shape: Tensor) -> None:
        d = len(objective.tilt)
        self.objective, self._shape = objective, finite(shape, d, d)
        self.axes = torch.linalg.qr(finite(axes, d, d)).Q
        self.rounding = rounding(d * d)
        (center,), (radius,) = objective.balls(dual[None])
        self.longest = center.norm() + radius  # bounds ‖x‖
        self.middle, self.half = center @ self.axes, radius.expand(d)

    @property
    def faces(self) -> Tensor:
        return torch.cat([-self.axes.T, self.axes.T])

    @property
    def radius(self) -> Tensor:
        """A bound on ‖Δ‖."""
        identity = torch.eye(len(self.axes), dtype=self.axes.dtype, device=self.axes.device)
        return self.over_box(identity).maximum(self.over_box(-identity)).norm()

    def over_box(self, directions: Tensor) -> Tensor:
        """A bound on v·Δ, for each row v."""
        return self._box(directions @ self.objective.basis) + self._basis_error(directions)

    def over_cuts(self, directions: Tensor, dual: Tensor, points: Tensor) -> Tensor:
        """The same, from a dual point and a guess at the furthest x for each row."""
        bound, rest, by_ball = self.cuts(directions @ self.objective.basis, dual, points)
        return (bound + self._box(rest)).fmin(by_ball) + self._basis_error(directions)

    def shrink_box(self, dual: Tensor, points: Tensor, passes: int) -> None:
        """Cut along each of `faces`. Each cut leans on the box so far, so repeating it helps."""
        bound, rest, by_ball = self.cuts(self.faces, dual, points)
        best = self._box(self.faces).fmin(by_ball)
        for _ in range(passes):
            best = best.fmin(bound + self._box(rest))
            backward, forward = best.view(2, -1)
            self.middle, self.half = (forward - backward) / 2, (forward + backward).relu() / 2

    def cuts(self, aims: Tensor, dual: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(bound, rest, by_ball): aim·x is at most bound + rest·x, and at most by_ball."""
        centers, radii = self.objective.balls(dual)
        radii = radii + self.rounding * (centers.norm(dim=1) + radii + self.longest)

        def over_ball(vectors: Tensor) -> Tensor:
            return (vectors * centers).sum(1) + vectors.norm(dim=1) * radii

        normals = finite(points, *aims.shape) - centers
        normals = normals * self.best_scale(aims, normals)
        return over_ball(normals), aims - normals, over_ball(aims)

    def best_scale(self, aims: Tensor, normals: Tensor) -> Tensor:
        """The factor, at least zero, that brings each normal nearest to its aim."""
        aims, normals = aims @ self._shape, normals @ self._shape
        return ((aims * normals).sum(1) / normals.square().sum(1)).relu()[:, None]

    def _box(self, aims: Tensor) -> Tensor:
        along = aims @ self.axes
        error = self.rounding * aims.norm(dim=1) * self.longest
        return along @ self.middle + along.abs() @ self.half + error

    def _basis_error(self, directions: Tensor) -> Tensor:
        extent = self.axes.abs() @ (self.middle.abs() + self.half)
        return self.rounding * (directions.abs() @ (self.objective.basis.abs() @ extent))


class Reach:
    """The best bounds so far on m rows v. Its 2m *sides* are the −v·Δ, and then the +v·Δ."""

    def __init__(self, enclosure: Enclosure, rows: Tensor) -> None:
        self.enclosure, self.rows = enclosure, rows
        self._bounds = torch.cat([enclosure.over_box(-rows), enclosure.over_box(rows)])

    def __getitem__(self, sides: Tensor | slice) -> Tensor:
        return self._bounds[sides].clone()

    def directions(self, sides: Tensor) -> Tensor:
        sides = sides % len(self._bounds)
        return self.rows[sides % len(self.rows)] * (2 * (sides >= len(self.rows)) - 1)[:, None]

    def cut(self, sides: Tensor, dual: Tensor, points: Tensor) -> None:
        self._lower(sides, self.enclosure.over_cuts(self.directions(sides), dual, points))

    def mix(self, sides: Tensor, faces: Tensor, shares: Tensor) -> None:
        """Bound each of `sides` by a non-negative mixture of the bounds on `faces`."""
        enclosure, basis = self.enclosure, self.enclosure.objective.basis
        normals, bounds = self.directions(faces), self._bounds[faces]
        size = bounds.abs() + normals.norm(dim=1) * enclosure.radius
        stock = torch.cat([normals, (bounds + rounding(len(faces)) * size)[:, None]], dim=1)
        mixed = finite(shares, len(sides), len(faces)).relu() @ stock
        aims = self.directions(sides)
        mixed = mixed * enclosure.best_scale(aims @ basis, mixed[:, :-1] @ basis)
        error = enclosure.rounding * aims.norm(dim=1) * enclosure.radius
        self._lower(sides, mixed[:, -1] + enclosure.over_box(aims - mixed[:, :-1]) + error)

    def _lower(self, sides: Tensor, bounds: Tensor) -> None:
        self._bounds[sides] = self._bounds[sides].fmin(bounds)
