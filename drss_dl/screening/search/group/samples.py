"""The search for cells in which the wanted samples are seen to keep to their sides."""

import math

from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.curvature import Curvature
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.group.curvature import ROOM, curvature_work, propose_curvature
from drss_dl.screening.search.group.growth import grow
from drss_dl.screening.search.group.vertices import ACCURACY, Edge, VertexSolver

MAX_CURVED_WIDTH = 400  # beyond it, more cells with balls cost less than ellipsoids do
CLOSE_ENOUGH = 0.001  # the share of the samples left in doubt at which the search stops
IMPATIENCE = 0.06  # and this much more for each budget spent, since the last few cost the most
WORTH_CURVING = 2.5  # how many times shorter than the ball an ellipsoid must be to pay its way
RETRY_CURVING = 4  # how many times the gaps must fall before ellipsoids are weighed again
URGENT = 0.5  # a cell is split if it has this share of the doubts of the worst one
BALL_ACCURACY = 1e-6
BATCH_BYTES = 2**25


def search_for_samples(tree: CellTree, wanted: Tensor, budget: Budget) -> Tensor:
    """Feed the tree. Returns the `wanted` samples that were not seen to reach the margin."""
    search = _Search(tree, wanted, budget)
    grow(tree, search.solve, search.review)
    return search.candidates


class _Search:
    def __init__(self, tree: CellTree, wanted: Tensor, budget: Budget) -> None:
        self.tree, self.anchor, self.candidates, self.budget = tree, tree.anchor, wanted, budget
        anchor, (n, d) = self.anchor, self.anchor.rows.shape
        self.corners, narrow = 2 ** sum(tree.cells[0][1]), d <= MAX_CURVED_WIDTH
        bending = int((anchor.loss.leeway(1 - anchor.margins) == 0).sum())
        near = max(10 * d, int(2 * n**0.5), 3 * bending // 2)
        self.solver = VertexSolver(tree.vertices, near, ACCURACY if narrow else BALL_ACCURACY)
        self.curved, self._weigh_below = False, math.inf if narrow else 0.0
        self._spent, self._halved = budget.spent, len(tree.cells)

    def solve(self, vertices: dict[Vertex, Edge | None]) -> None:
        anchor = self.anchor
        for factors, margins in self.solver.add(vertices):
            self.budget.spend(1e8 + len(factors) * self.solver.work)
            covered = (factors >= factors.new_tensor(self.tree.low) * (1 - 1e-9)).all(1)
            self.candidates = self.candidates & (margins[covered] * anchor.side > anchor.level).all(
                0
            )

    def review(self, fresh: list[int]) -> tuple[list[int], Tensor] | None:
        tree, budget = self.tree, self.budget
        self._check(fresh)
        split_work = (budget.spent - self._spent) / self._halved + 1
        patience = CLOSE_ENOUGH + IMPATIENCE * (1 - budget.left / budget.total)
        if tree.n_doubtful <= patience * len(self.candidates) or not budget.allows(split_work):
            return None
        doubts = tree.doubts()
        count = min(int((doubts >= URGENT * doubts.max()).sum()), int(budget.left / split_work))
        chosen = doubts.argsort(descending=True)[:count].tolist()
        self._spent, self._halved = budget.spent, count
        gaps = tree.vertices.pair_gaps if self.curved else tree.vertices.ball_gaps
        return chosen, gaps(tree.numbers(chosen))

    def _check(self, cells: list[int]) -> None:
        tree, (n, d) = self.tree, self.anchor.rows.shape
        tree.give_up(~self.candidates)
        if cells and not self.curved:
            self.curved = self._curving_pays(cells[:: len(cells) // 2 + 1])
        floats_each = tree.n_doubtful + self.curved * (tree.n_doubtful + self.solver.near_count) * d
        for part in batch_slices(len(cells), self.corners * (floats_each + 2 * n), BATCH_BYTES):
            tree.check_balls(cells[part])
            doubts = tree.doubts().tolist()
            if self.curved and (open_ := [cell for cell in cells[part] if doubts[cell]]):
                self._check_level_sets(open_)
        tree.give_up(~self.candidates)

    def _depths(self, corners: Tensor) -> Tensor:
        return self.tree.vertices.cell_gaps(corners).repeat_interleave(self.corners)

    def _propose(self, corners: Tensor, depths: Tensor) -> Curvature:
        return propose_curvature(self.anchor, self.solver.near(corners.flatten()), depths)

    def _curving_pays(self, cells: list[int]) -> bool:
        """Ellipsoids gain on balls as the cells shrink, so the answer turns at most once."""
        corners = self.tree.numbers(cells)
        depths = self._depths(corners)
        if not depths.median() < self._weigh_below:
            return False
        self._weigh_below = depths.median().item() / RETRY_CURVING
        proposal = self._propose(corners, depths)
        radii = self.tree.radii(corners).repeat_interleave(self.corners)
        ball = self.anchor.norms[proposal.samples] * radii[:, None]
        return bool((ball / proposal.reach).median() > WORTH_CURVING / ROOM)

    def _check_level_sets(self, cells: list[int]) -> None:
        tree, (n, d), corners = self.tree, self.anchor.rows.shape, self.tree.numbers(cells)
        tree.check_level_sets(cells, self._propose(corners, self._depths(corners)))
        testing = 2 * tree.n_doubtful * (d + 8) ** 2
        each = curvature_work(self.solver.near_count, d) + 300 * n + testing
        self.budget.spend(2e7 + corners.numel() * each)
