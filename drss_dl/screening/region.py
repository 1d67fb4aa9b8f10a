"""A convex level set, and proven bounds on how far it reaches in any direction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.limits import batch_slices, rounding
from drss_dl.screening.effort import Budget
from drss_dl.screening.objective import NEWTON_STEPS, Objective
from drss_dl.screening.polytope import FACES, Polytope, mixing_work
from drss_dl.screening.tilts import Landscape, Tilts

STEPS_PER_STAGE = 20
STAGES = 5
PRECISION = 0.015  # a search ends once its bound is this close to its own estimate
SEARCH_BYTES = 2**23  # small batches stay in the processor's cache


class Cuts(NamedTuple):
    """Over the region, aim·x ≤ bound + rest·x, where `rest` is small."""

    bound: Tensor  # (T,)
    rest: Tensor  # (T, d)


def search_work(rows: int, width: int) -> float:
    """About how many multiply-adds one direction costs."""
    return STEPS_PER_STAGE * (2 * (width + 8) * (rows + width) + 2000)


def setup_work(rows: int, width: int) -> float:
    """About how many multiply-adds a `Region` costs before its first direction."""
    newton = 4 * (NEWTON_STEPS + 6) * (rows * (width**2 + 500) + 4 * width**3)
    return 2e8 + newton + 4 * width * search_work(rows, width)


class Region:
    """The points Δ = basis·x with F(x) ≤ 0.

    An ellipsoid of about its shape steers the work. A proven box, on that ellipsoid's axes,
    bounds any direction cheaply, a polytope does better, and a search does best.
    """

    def __init__(self, objective: Objective, basis: Tensor, budget: Budget) -> None:
        self.objective, self.basis, self.budget = objective, basis, budget
        self.search_work = search_work(*objective.rows.shape)
        budget.spend(setup_work(*objective.rows.shape) - 4 * len(basis) * self.search_work)
        self.center, dual = objective.minimise()
        (ball_center,), (ball_radius,) = objective.balls(dual[None])
        depth = ball_radius.square() / 2 + 1e-200
        self.axes, self.lengths = objective.ellipsoid(self.center, depth)
        self._landscape = Landscape(objective, self.center, self.axes * self.lengths, depth)
        self._rounding = rounding(len(basis) ** 2)
        self._longest = ball_center.norm() + ball_radius  # bounds ‖x‖
        self._middle, self._half = ball_center @ self.axes, ball_radius.expand(len(basis))
        self._fit_box()
        self._polytope: Polytope | None = None

    @property
    def radius(self) -> Tensor:
        """A bound on ‖Δ‖."""
        identity = torch.eye(len(self.basis), dtype=self.basis.dtype, device=self.basis.device)
        low, high = self.box_ranges(identity)
        return torch.maximum(-low, high).norm()

    def estimate(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The middle and the half-width of v·Δ over the ellipsoid. Neither is a bound."""
        along = directions @ (self.basis @ self.axes)
        return along @ self._middle, (along * self._half).norm(dim=1)

    def extreme_points(self, directions: Tensor) -> Tensor:
        """The points Δ of the ellipsoid that go furthest in these directions."""
        frame = self.basis @ self.axes
        units = torch.nn.functional.normalize(directions @ frame * self._half, eps=1e-300)
        return (self._middle + units * self._half) @ frame.T

    def box_ranges(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Quick, loose bounds on v·Δ, for each row v."""
        middle, half = self._over_box(directions @ self.basis)
        half += self._basis_error(directions)
        return middle - half, middle + half

    def ranges(self, directions: Tensor, goals: Tensor | None = None) -> tuple[Tensor, Tensor]:
        backward, forward = self.reach(torch.cat([-directions, directions]), goals).view(2, -1)
        return -backward, forward

    def reach(self, directions: Tensor, goals: Tensor | None = None) -> Tensor:
        """An upper bound on v·Δ for each row v, searched until it is tight and no goal in doubt."""
        aims = directions @ self.basis
        return self._search(aims, goals, True)[0] + self._basis_error(directions)

    def reach_below(self, directions: Tensor, goals: Tensor, work: float = math.inf) -> Tensor:
        """The same, by the cheapest means that meets each goal.

        The first rows are served first, until `work` is spent.
        """
        aims, error = directions @ self.basis, self._basis_error(directions)
        bounds = torch.add(*self._over_box(aims))
        unmet = (~(bounds + error < goals)).nonzero()[:, 0]
        floor = max(0, self.budget.left - work)
        if len(some := unmet[: self.worth_mixing(len(unmet), self.budget.left - floor)]):
            bounds[some] = bounds[some].fmin(self._by_mixing(aims[some]))
            unmet = (~(bounds + error < goals)).nonzero()[:, 0]
        searched = self._search(aims[unmet], (goals - error)[unmet], False, floor=floor)[0]
        bounds[unmet] = bounds[unmet].fmin(searched)
        return bounds + error

    def worth_mixing(self, count: int, work: float) -> int:
        """How many of these directions to bound by a polytope before any is searched."""
        faces = 3 * FACES * self.search_work * (self._polytope is None)
        each = mixing_work(len(self.basis))
        count = min(count, max(0, int((work - faces) / each)))
        return count if 2 * (faces + count * each) < count * self.search_work else 0

    def _by_mixing(self, aims: Tensor) -> Tensor:
        if self._polytope is None:
            normals = aims[:: len(aims) // FACES + 1]
            bounds, shape = self._search(normals, None, True)[0], self.axes * self.lengths
            self._polytope = Polytope(normals, bounds, self._longest, self.center, shape)
        self.budget.spend(len(aims) * mixing_work(len(self.basis)))
        normals, bounds = self._polytope.mix(aims)
        error = self._rounding * aims.norm(dim=1) * self._longest
        return bounds + torch.add(*self._over_box(aims - normals)) + error

    def _basis_error(self, directions: Tensor) -> Tensor:
        extent = self.axes.abs() @ (self._middle.abs() + self._half)
        return self._rounding * (directions.abs() @ (self.basis.abs() @ extent))

    def _over_box(self, aims: Tensor) -> tuple[Tensor, Tensor]:
        along = aims @ self.axes
        error = self._rounding * aims.norm(dim=1) * self._longest
        return along @ self._middle, along.abs() @ self._half + error

    def _fit_box(self) -> None:
        """Shrink the box: each face's bound leans a little on the box so far."""
        aims = torch.cat([-self.axes.T, self.axes.T])
        best, cuts = self._search(aims, None, True, boxed=False)
        for _ in range(12):
            best = best.fmin(cuts.bound + torch.add(*self._over_box(cuts.rest)))
            backward, forward = best.view(2, -1)
            self._middle, self._half = (forward - backward) / 2, (forward + backward).relu() / 2

    def _search(
        self,
        aims: Tensor,
        goals: Tensor | None,
        precise: bool,
        boxed: bool = True,
        floor: float = 0,
    ) -> tuple[Tensor, Cuts]:
        best = torch.add(*self._over_box(aims))
        last = Cuts(torch.zeros_like(best), aims.clone())
        everything = torch.arange(len(aims), device=aims.device)
        floats_each = len(self.objective.rows) + 4 * len(self.basis)
        for part in batch_slices(len(aims), floats_each, max(SEARCH_BYTES, 256 * floats_each)):
            if self.budget.left <= floor:
                break
            which, tilts = everything[part], Tilts(self._landscape, aims[part])
            for _ in range(STAGES):
                if not len(which) or self.budget.left <= 0:
                    break
                self.budget.spend(len(which) * self.search_work + 2e7)
                tilts.advance(STEPS_PER_STAGE)
                some, points = aims[which], tilts.points
                by_ball, cuts = self._cut(some, points, tilts.dual.double())
                last.bound[which], last.rest[which] = cuts
                by_cut = cuts.bound + torch.add(*self._over_box(cuts.rest))
                best[which] = bound = best[which].fmin(by_ball).fmin(by_cut)
                if not boxed:  # judge by the box to come
                    rest = (cuts.rest @ self.axes).abs() @ self.lengths + cuts.rest @ self.center
                    bound = bound.fmin(cuts.bound + rest)
                attained, start = (some * points).sum(1), some @ self.center
                going = (bound - attained).abs() > PRECISION * (attained - start)
                if goals is not None:
                    unmet = goals[which] <= bound
                    going = (going & (unmet | precise)) | (unmet & (attained < goals[which]))
                still = going.nonzero()[:, 0]
                which = which[still]
                tilts.keep(still)
        return best, last

    def _cut(self, aims: Tensor, points: Tensor, dual: Tensor) -> tuple[Tensor, Cuts]:
        """Bounds from each dual point's ball: along the aim, and along its normal at the point."""
        centers, radii = self.objective.balls(dual)

        def over_ball(vectors: Tensor) -> Tensor:
            error = self._rounding * (centers.norm(dim=1) + radii + self._longest)
            return (vectors * centers).sum(1) + vectors.norm(dim=1) * (radii + error)

        normals, shape = points - centers, self.axes * self.lengths
        seen = normals @ shape
        normals *= (((aims @ shape) * seen).sum(1) / seen.square().sum(1))[:, None]
        return over_ball(aims), Cuts(over_ball(normals), aims - normals)
