"""The search for cells whose ellipsoids lie within the fences of some guards."""

from collections.abc import Callable

import torch
from torch import Tensor

from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.group.curvature import curvature_work, propose_curvature
from drss_dl.screening.search.group.growth import grow
from drss_dl.screening.search.group.vertices import Edge, VertexSolver

FULL = 0.99  # of a fence's room
NEAR_ENOUGH = 0.15  # once a vertex lies outside, the search only shows by about how much


def search_for_fences(
    tree: CellTree, room_used: Callable[[Ellipsoids], Tensor], budget: Budget
) -> bool:
    """Feed the tree, and say whether more work would be of no use."""
    search = _Search(tree, room_used, budget)
    grow(tree, search.solve, search.review)
    return search.is_finished


class _Search:
    def __init__(
        self, tree: CellTree, room_used: Callable[[Ellipsoids], Tensor], budget: Budget
    ) -> None:
        self.tree, self.room_used, self.budget, anchor = tree, room_used, budget, tree.anchor
        (n, d), bending = (
            anchor.rows.shape,
            int((anchor.loss.leeway(1 - anchor.margins) == 0).sum()),
        )
        self.solver = VertexSolver(tree.vertices, max(10 * d, int(2 * n**0.5), 3 * bending // 2))
        self.is_finished, self._at_vertices = False, 0.0

    def solve(self, vertices: dict[Vertex, Edge | None]) -> None:
        self.budget.spend(sum(work for *_, work in self.solver.add(vertices)))

    def review(self, fresh: list[int]) -> tuple[list[int], Tensor] | None:
        tree, (numbers, depths) = self.tree, self.tree.level_depths(fresh)
        proposal = propose_curvature(tree.anchor, self.solver.near(numbers), depths)
        found, places = tree.cover(fresh, proposal)
        each = self.solver.work + curvature_work(self.solver.near_count, len(tree.anchor.beta))
        self.budget.spend(2e7 + len(numbers) * (each - self.solver.work))
        factors, beta = (own[numbers] for own in tree.vertices.solved[:2])
        covered = (factors >= factors.new_tensor(tree.low) * (1 - 1e-9)).all(1)
        at_vertices = self.room_used(Ellipsoids.at(beta)).where(covered, 0).max()
        self._at_vertices = worst = max(self._at_vertices, at_vertices.item())
        aim = FULL if worst < FULL else worst + NEAR_ENOUGH
        failing = torch.tensor(fresh)[~(self.room_used(found)[places].amax(1) < aim).cpu()].tolist()
        self.is_finished = not failing
        if not failing or not self.budget.allows(len(failing) * places.shape[1] * each / 2):
            return None
        return failing, tree.vertices.pair_gaps(tree.numbers(failing))
