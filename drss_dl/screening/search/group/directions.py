"""The search for cells whose balls add little to the true range of any score."""

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.goal import MAX_VERTICES, Directions
from drss_dl.screening.search.group.growth import grow
from drss_dl.screening.search.group.vertices import Edge, VertexSolver

LONG = 1000  # vertices
OWN_GAP = 0.2  # of the gap that a final cell may have: what a vertex's own solve may leave
PROBES = 128  # rows, which stand in for all directions
URGENT = 0.7  # a cell is halved if it adds this much to the ranges, beside the worst one


def search_for_directions(tree: CellTree, goal: Directions, problems: int, budget: Budget) -> bool:
    """Feed the tree, and say whether its balls came to be as precise as was asked."""
    search = _Search(tree, goal, problems, budget)
    grow(tree, search.solve, search.review)
    return search.is_precise


class _Search:
    def __init__(self, tree: CellTree, goal: Directions, problems: int, budget: Budget) -> None:
        self.tree, self.goal, self.budget, anchor = tree, goal, budget, tree.anchor
        radius, d = (
            max(goal.precision, goal.passable) / anchor.norms.median().item(),
            len(anchor.beta),
        )
        self.solver = VertexSolver(tree.vertices, 3 * d, gap=OWN_GAP * anchor.lam * radius**2)
        self.most = min(MAX_VERTICES, goal.most_vertices(d, problems))
        self.is_precise, self._probes = False, anchor.rows[:0]

    def solve(self, vertices: dict[Vertex, Edge | None]) -> None:
        work = sum(work for *_, work in self.solver.add(vertices))
        self.budget.spend(work + 1e6 * len(self.tree.cells))

    def review(self, fresh: list[int]) -> tuple[list[int], Tensor] | None:
        tree, known = self.tree, len(self.tree.vertices.numbers)
        corners = tree.numbers(range(len(tree.cells)))
        excess = self._excess(corners)
        precision = max(self.goal.precision, min(1, known / LONG) * self.goal.passable)
        worst, room = (
            excess.max().item(),
            min(self.budget.left / self.solver.work, self.most - known),
        )
        self.is_precise, urgent = worst <= precision, excess > max(precision, URGENT * worst)
        if (count := int(min(2 * room / corners.shape[1], int(urgent.sum())))) < 1:
            return None
        chosen = excess.argsort(descending=True, stable=True)[:count]
        return chosen.tolist(), tree.vertices.ball_gaps(corners[chosen])

    def _excess(self, corners: Tensor) -> Tensor:
        """How far each cell's balls reach below the scores of all vertices, for a typical probe."""
        probes = self._probes = self._probes if len(self._probes) else self._choose_probes()
        scores, norms = self.tree.vertices.solved.beta @ probes.T, probes.norm(dim=1)
        inward = scores - scores.amin(0)
        parts = batch_slices(len(corners), corners.shape[1] * inward.shape[1], 2**22)
        slack = torch.cat([inward[corners[part]].amin(1) for part in parts])
        reach = self.tree.vertices.radii(corners)[:, None] * norms - slack
        return reach.sort(1).values[:, 3 * reach.shape[1] // 4].nan_to_num(0)

    def _choose_probes(self) -> Tensor:
        anchor = self.tree.anchor
        if self.goal.scanned:  # the rows that keep to a side are those that looseness would cost
            margins = self.tree.vertices.solved.beta @ anchor.rows.T
            held = (margins * anchor.side > anchor.level).all(0)
            if len(held := (held & ((anchor.side > 0) | self.goal.both_sides)).nonzero()[:, 0]):
                return anchor.outward(held[:: len(held) // PROBES + 1])
        some = anchor.rows[:: len(anchor.rows) // PROBES + 1]
        return torch.cat([some, -some])
