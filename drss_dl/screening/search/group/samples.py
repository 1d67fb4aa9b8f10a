"""The search for cells in which the wanted samples are seen to keep to their sides."""

import math

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.curvature import Curvature
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.search.effort import NARROW, Budget
from drss_dl.screening.search.group.curvature import ROOM, Near, curvature_work, propose_curvature
from drss_dl.screening.search.group.growth import grow
from drss_dl.screening.search.group.vertices import ACCURACY, Edge, VertexSolver

MAX_CURVED_WIDTH = 400  # beyond it, more cells with balls cost less than ellipsoids do
CLOSE_ENOUGH = 0.001  # the share of the samples left in doubt at which the search stops
IMPATIENCE = 0.06  # and this much more for each budget spent, since the last few cost the most
WORTH_CURVING = 2.5  # how many times shorter than the ball an ellipsoid must be to pay its way
RETRY_CURVING = 4  # how many times the gaps must fall before ellipsoids are weighed again
URGENT = 0.5  # a cell is split if it has this share of the doubts of the worst one
BALL_ACCURACY = 1e-6
BATCH_BYTES = 2**26
FRUITLESS = 0.4  # the share of its budget that a search may spend without proving any sample
TRIAL_CELLS, HOPELESS = 16, 30  # from so many cells on, a search ends if it needs so many budgets
ROWS_PER_CORNER = 75  # with fewer rows, a search gets a part of the budget


def worthwhile_share(anchor: Anchor) -> float:
    """Of the budget. Cells would use all of it however few the samples, each at a higher price."""
    assert anchor.groups is not None
    corners = max(4, 2 ** len(anchor.groups.moving))
    return min(1, len(anchor.rows) / (ROWS_PER_CORNER * corners))


def search_for_samples(tree: CellTree, wanted: Tensor, budget: Budget) -> tuple[Tensor, bool]:
    """Feed the tree.

    Returns the `wanted` samples that were not seen to reach the margin, and whether the search
    was given up as hopeless.
    """
    search = _Search(tree, wanted, budget)
    grow(tree, search.solve, search.review)
    return search.candidates, search.hopeless


class _Search:
    def __init__(self, tree: CellTree, wanted: Tensor, budget: Budget) -> None:
        self.tree, self.anchor, self.candidates, self.budget = tree, tree.anchor, wanted, budget
        anchor, (n, d) = self.anchor, self.anchor.rows.shape
        self.axes, narrow = max(1, sum(tree.cells[0][1])), d <= MAX_CURVED_WIDTH
        self.corners, self._least_room = 2 ** sum(tree.cells[0][1]), anchor.room
        bending = int((anchor.loss.leeway(1 - anchor.margins) < 1e-6).sum())
        near = max(min(10 * d, 2 * bending + 128), int(2 * n**0.5), 3 * bending // 2)
        self.solver = VertexSolver(tree.vertices, near, ACCURACY if narrow else BALL_ACCURACY)
        # Under the hinge on wide rows, an ellipsoid needs little more than the margin's own rows.
        self._few = few = d > NARROW and not anchor.loss.dual_curvature
        self._bent = min(self.solver.near_count, 5 * bending // 4 + 24 if few else n)
        # Samples on both sides leave more in doubt for the same work, so more of them may stay so.
        outside = int((wanted & (anchor.side > 0)).sum())
        self._doubt_scale = n * min(2, int(wanted.sum()) / max(1, outside)) ** 0.5
        self.hopeless = False
        # With two factors there, the cheap solves of more balls were always the faster way.
        curves = narrow and not (few and self.axes <= 2)
        self.curved, self._weigh_below = False, math.inf if curves else 0.0
        self._spent, self._halved = budget.spent, len(tree.cells)

    def solve(self, vertices: dict[Vertex, Edge | None]) -> None:
        anchor = self.anchor
        for factors, margins, work in self.solver.add(vertices):
            self.budget.spend(work)
            covered = (factors >= factors.new_tensor(self.tree.low) * (1 - 1e-9)).all(1)
            rooms = torch.cat(
                [
                    (margins[covered] + (anchor.thresholds - 1)) * anchor.side - anchor.level,
                    self._least_room[None],
                ]
            )
            self._least_room = rooms.amin(0)
            self.candidates = self.candidates & (self._least_room > 0)

    def review(self, fresh: list[int]) -> tuple[list[int], Tensor] | None:
        tree, budget = self.tree, self.budget
        self._check(fresh)
        split_work = (budget.spent - self._spent) / self._halved + 1
        patience = CLOSE_ENOUGH + IMPATIENCE * (1 - budget.left / budget.total)
        if tree.n_doubtful <= patience * self._doubt_scale or not budget.allows(split_work):
            return None
        if tree.n_doubtful == self.candidates.sum() and self._is_hopeless():
            self.hopeless = budget.fell_short = True
            return None
        doubts = tree.doubts()
        count = min(int((doubts >= URGENT * doubts.max()).sum()), int(budget.left / split_work))
        count = max(1, int(min(count, budget.in_time() / split_work)))
        chosen = doubts.argsort(descending=True)[:count].tolist()
        self._spent, self._halved = budget.spent, count
        gaps = tree.vertices.pair_gaps if self.curved else tree.vertices.ball_gaps
        return chosen, gaps(tree.numbers(chosen))

    def _check(self, cells: list[int]) -> None:
        tree, d = self.tree, len(self.anchor.beta)
        tree.give_up(~self.candidates)
        if cells and not self.curved:
            self.curved = self._curving_pays(cells[:: len(cells) // 2 + 1])
        floats_each = tree.n_doubtful + self.curved * self._bent * d
        for part in batch_slices(len(cells), self.corners * floats_each, BATCH_BYTES):
            tree.check_balls(cells[part])
            doubts = tree.doubts().tolist()
            if self.curved and (open_ := [cell for cell in cells[part] if doubts[cell]]):
                self._check_level_sets(open_)
        tree.give_up(~self.candidates)

    def _propose(self, numbers: Tensor, depths: Tensor) -> Curvature:
        near = self.solver.near(numbers)
        if self._bent < self.solver.near_count:
            places = near.shortfall.abs().topk(self._bent, 1, largest=False, sorted=False).indices
            near = Near(*(values.gather(1, places) for values in near))
        return propose_curvature(self.anchor, near, depths)

    def _curving_pays(self, cells: list[int]) -> bool:
        """Ellipsoids gain on balls as the cells shrink, so the answer turns at most once."""
        corners = self.tree.numbers(cells)
        depths = self.tree.vertices.cell_gaps(corners)
        if not depths.median() < self._weigh_below:
            return False
        self._weigh_below = depths.median().item() / RETRY_CURVING
        proposal = self._propose(corners[:, 0], depths)
        ball = self.anchor.norms[proposal.samples] * self.tree.vertices.radii(corners)[:, None]
        # Bounds that are r times shorter need r times fewer cells along each axis.
        dearer = 1 + 2 * self._curving_work() / self.solver.work
        worth = max(WORTH_CURVING / ROOM, dearer ** (1 / self.axes) * self._few)
        return bool((ball / proposal.reach).median() > worth)

    def _curving_work(self) -> float:
        n, d = self.anchor.rows.shape
        return curvature_work(self._bent, d) + 300 * n + 2 * self.tree.n_doubtful * (d + 8) ** 2

    def _is_hopeless(self) -> bool:
        """With nothing proven yet: whether even the safest samples would cost too much."""
        tree, anchor = self.tree, self.anchor
        if self.budget.left < (1 - FRUITLESS) * self.budget.total:
            return True
        if len(anchor.beta) <= NARROW or len(tree.cells) < TRIAL_CELLS or not self.candidates.any():
            return False
        rooms = (self._least_room / anchor.norms)[self.candidates]
        radius = tree.vertices.radii(tree.numbers(range(len(tree.cells)))).median()
        shrinking = (radius / rooms.quantile(0.9)).item()
        return (
            len(tree.cells) * shrinking**self.axes * self.solver.work > HOPELESS * self.budget.total
        )

    def _check_level_sets(self, cells: list[int]) -> None:
        numbers, depths = self.tree.level_depths(cells)
        self.tree.check_level_sets(cells, self._propose(numbers, depths))
        self.budget.spend(2e7 + len(numbers) * self._curving_work())
