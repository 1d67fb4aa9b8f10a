"""Finding the dual points and mixtures with which the checker bounds a trial's region."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.level_set.enclosure import Reach
from drss_dl.screening.proof.level_set.ranges import Trial
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.mixtures import FACES, Mixer, mixing_work
from drss_dl.screening.search.level_set.shape import NEWTON_STEPS, ellipsoid, minimise
from drss_dl.screening.search.level_set.tilts import Landscape, Tilts

STEPS_PER_STAGE = 20
STAGES = 5
BOX_PASSES = 12
HOPE = 0.7  # the true reach is seldom under this share of the estimate
PRECISION = 0.015  # a search ends once its bound is this close to its own estimate
SEARCH_BYTES = 2**21  # small batches stay in the processor's cache

Submit = Callable[[Tensor, Tensor, Tensor], Tensor]  # (which aims, dual points, x) to their bounds


def search_work(rows: int, width: int) -> float:
    """About how many multiply-adds one direction costs."""
    return STEPS_PER_STAGE * (2 * (width + 8) * (rows + width) + 2000)


def setup_work(rows: int, width: int) -> float:
    """About how many multiply-adds a `Survey` costs before its first direction."""
    newton = 4 * (NEWTON_STEPS + 6) * (rows * (width**2 + 500) + 4 * width**3)
    return 2e8 + newton + 4 * width * search_work(rows, width)


class Survey:
    """The points Δ = basis·x with F(x) ≤ 0.

    An ellipsoid of about its shape steers the work. The checker's box, on that ellipsoid's axes,
    bounds any direction cheaply, a mixture does better, and a search does best.
    """

    def __init__(self, trial: Trial, budget: Budget) -> None:
        assert trial.objective is not None
        self.trial, self.objective, self.budget = trial, trial.objective, budget
        self.basis, self.search_work = self.objective.basis, search_work(*self.objective.rows.shape)
        budget.spend(
            setup_work(*self.objective.rows.shape) - 4 * len(self.basis) * self.search_work
        )
        self.center, dual = minimise(self.objective)
        depth = self.objective.balls(dual[None])[1][0].square() / 2 + 1e-200
        axes, lengths = ellipsoid(self.objective, self.center, depth)
        self.shape = axes * lengths
        self.enclosure = trial.enclose(dual, axes, self.shape)
        self._landscape = Landscape(self.objective, self.center, self.shape, depth)
        self._fit_box(lengths)
        self._stock: tuple[Tensor, Mixer] | None = None

    def estimate(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The middle and the half-width of v·Δ over the box's ellipsoid. Neither is a bound."""
        box = self.enclosure
        along = directions @ (self.basis @ box.axes)
        return along @ box.middle, (along * box.half).norm(dim=1)

    def rough_reach(self, rows: Tensor) -> Tensor:
        middle, half = self.estimate(rows)
        return torch.cat([half - middle, half + middle])

    def extreme_points(self, directions: Tensor) -> Tensor:
        """The points Δ of that ellipsoid that go furthest in these directions."""
        box = self.enclosure
        frame = self.basis @ box.axes
        units = torch.nn.functional.normalize(directions @ frame * box.half, eps=1e-300)
        return (box.middle + units * box.half) @ frame.T

    def along(self, rows: Tensor, goals: Tensor | None = None) -> Tensor:
        """Bounds on −v·Δ and then +v·Δ, for each row v."""
        reach = self.trial.along(rows)
        self.tighten(reach, torch.arange(2 * len(rows), device=rows.device), goals)
        return reach[:]

    def tighten(self, reach: Reach, sides: Tensor, goals: Tensor | None = None) -> None:
        """Search these sides until their bounds are tight, and no goal is in doubt."""
        self._cut(reach, sides, goals, precise=True)

    def push_below(
        self, sides: Tensor, goals: Tensor, work: float = math.inf, every: bool = False
    ) -> bool:
        """Bring the margins' bounds under their goals by the cheapest means, first sides first.

        False if `every` goal must be met, and the searches left would cost too much to start on.
        """
        reach, floor = self.trial.margins, max(0, self.budget.left - work)
        unmet = (~(reach[sides] < goals)).nonzero()[:, 0]
        if count := self.worth_mixing(len(unmet), self.budget.left - floor):
            self._mix(sides[unmet[:count]])
            unmet = (~(reach[sides] < goals)).nonzero()[:, 0]
        if every and not self.budget.allows(len(unmet) * self.search_work):
            return False
        self._cut(reach, sides[unmet], goals[unmet], precise=False, floor=floor)
        return True

    def push_along(self, rows: Tensor, falls: Tensor) -> None:
        """Bring the bounds on −v·Δ under these, for the rows v where that seems possible."""
        reach, rough = self.trial.along(rows), self.rough_reach(rows)[: len(rows)]
        hopeful = (HOPE * rough < falls).nonzero()[:, 0]
        self._cut(reach, hopeful, falls[hopeful], precise=False)

    def work_to_bound(self, count: int) -> float:
        """About what it costs to bound so many directions better than the box does."""
        mixing = 3 * FACES * self.search_work + count * mixing_work(len(self.basis))
        return min(count * self.search_work, mixing)

    def worth_mixing(self, count: int, work: float) -> int:
        """How many of these directions to bound by mixtures before any is searched."""
        faces = 3 * FACES * self.search_work * (self._stock is None)
        each = mixing_work(len(self.basis))
        count = min(count, max(0, int((work - faces) / each)))
        return count if 2 * (faces + count * each) < count * self.search_work else 0

    def _mix(self, sides: Tensor) -> None:
        reach = self.trial.margins
        if self._stock is None:
            faces = sides[:: len(sides) // FACES + 1]
            self.tighten(reach, faces)
            normals = reach.directions(faces) @ self.basis
            self._stock = faces, Mixer(normals @ self.shape, reach[faces] - normals @ self.center)
        faces, mixer = self._stock
        self.budget.spend(len(sides) * mixing_work(len(self.basis)))
        for part in batch_slices(len(sides), 2 * len(faces), SEARCH_BYTES):
            aims = reach.directions(sides[part]) @ (self.basis @ self.shape)
            reach.mix(sides[part], faces, mixer.shares(aims))

    def _fit_box(self, lengths: Tensor) -> None:
        box, faces = self.enclosure, self.enclosure.faces
        duals = faces.new_zeros(len(faces), len(self.objective.rows))
        touches = torch.zeros_like(faces)

        def submit(which: Tensor, dual: Tensor, points: Tensor) -> Tensor:
            duals[which], touches[which] = dual.double(), points
            bound, rest, by_ball = box.cuts(faces[which], dual, points)
            in_the_box_to_come = (rest @ box.axes).abs() @ lengths + rest @ self.center
            return by_ball.fmin(bound + in_the_box_to_come)

        self._search(faces, submit, None, True, -math.inf)
        box.shrink_box(duals, touches, BOX_PASSES)

    def _cut(
        self, reach: Reach, sides: Tensor, goals: Tensor | None, precise: bool, floor: float = 0
    ) -> None:
        def submit(which: Tensor, dual: Tensor, points: Tensor) -> Tensor:
            reach.cut(sides[which], dual, points)
            return reach[sides[which]]

        self._search(reach.directions(sides) @ self.basis, submit, goals, precise, floor)

    def _search(
        self, aims: Tensor, submit: Submit, goals: Tensor | None, precise: bool, floor: float
    ) -> None:
        everything = torch.arange(len(aims), device=aims.device)
        floats_each = len(self.objective.rows) + 4 * len(self.basis)
        for part in batch_slices(len(aims), floats_each, max(SEARCH_BYTES, 256 * floats_each)):
            if self.budget.left <= floor:
                break
            which, tilts = everything[part], Tilts(self._landscape, aims[part])
            for stage in range(1, STAGES + 1):
                if not len(which):
                    break
                self.budget.spend(len(which) * self.search_work + 2e7)
                tilts.advance(STEPS_PER_STAGE)
                some, points = aims[which], tilts.points
                bound = submit(which, tilts.dual, points)
                if stage == STAGES:
                    break
                attained, start = (some * points).sum(1), some @ self.center
                going = (bound - attained).abs() > PRECISION * (attained - start)
                if goals is not None:
                    unmet = goals[which] <= bound
                    going = (going & (unmet | precise)) | (unmet & (attained < goals[which]))
                still = going.nonzero()[:, 0]
                which = which[still]
                tilts.keep(still)
