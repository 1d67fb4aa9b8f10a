"""The search for cells whose balls add little to the true range of any score."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.cells import Vertex
from drss_dl.screening.proof.hull import HullProof
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.group import MAX_FREE_GROUPS, middle_cut, widest_axes
from drss_dl.screening.search.midpoints import Edge, MidpointSolver

MAX_VERTICES = 2000  # each adds a product to every row of a scan
MAX_VALUES = 2**24  # in the centres of all the regions that are held at once
REMEMBERED = 50  # problems, up to which the regions for scores are held
LONG = 1000  # vertices
MAX_GENERATIONS = 100
OWN_GAP = 0.2  # of the gap that a final cell may have: what a vertex's own solve may leave
PROBES = 128  # rows, which stand in for all directions
URGENT = 0.7  # a cell is halved if it adds this much to the ranges, beside the worst one


class Aim(NamedTuple):
    """What a region is for."""

    precision: float  # what it may add to a score's true range. Infinity asks for no search
    problems: int  # of the task
    scan: bool = False  # for a scan: plain bodies, which need only bound margins from below
    passable: float = 0.0  # the precision to settle for, once the search has become long

    def most_vertices(self, width: int) -> int:
        held = self.problems if self.scan or self.problems <= REMEMBERED else 1
        most = max(16, MAX_VALUES // (held * width))
        return min(most, MAX_VERTICES) if self.scan else most


def suits(proof: HullProof) -> bool:
    return sum(proof.axes) <= MAX_FREE_GROUPS


def search_hull(proof: HullProof, aim: Aim, budget: Budget) -> bool:
    """Feed the proof, and say whether its balls came to be as precise as was asked."""
    radius = max(aim.precision, aim.passable) / proof.anchor.norms.median().item()
    solver = MidpointSolver(proof.vertices, OWN_GAP * proof.anchor.lam * radius**2)
    solver.add_corners(proof.corners()[0])
    budget.spend(len(proof.vertices.numbers) * solver.corner_work)
    probes = _probes(proof, aim.scan)
    most = min(MAX_VERTICES, aim.most_vertices(len(proof.anchor.beta)))
    for generation in range(MAX_GENERATIONS + 1):
        corners = proof.corners()
        numbers = proof.numbers(corners)
        excess = _excess(proof, numbers, probes)
        worst = excess.max().item()
        room = min(budget.left / solver.work, most - len(proof.vertices.numbers))
        impatience = min(1, len(proof.vertices.numbers) / LONG)
        precision = max(aim.precision, impatience * aim.passable)
        urgent = int((excess > max(precision, URGENT * worst)).sum())
        count = int(min(2 * room / numbers.shape[1], urgent))
        if count < 1 or not any(proof.axes) or generation == MAX_GENERATIONS:
            break
        chosen = excess.argsort(descending=True, stable=True)[:count].tolist()
        places, cells = widest_axes(proof.vertices.ball_gaps(numbers[chosen])), proof.cells
        cuts = {n: middle_cut(cells[n], proof.axes, p) for n, p in zip(chosen, places, strict=True)}
        edges = {v: e for n, cut in cuts.items() for v, e in _cut_edges(corners[n], *cut).items()}
        new = {
            vertex: edge for vertex, edge in edges.items() if vertex not in proof.vertices.numbers
        }
        solver.add_midpoints(new)
        proof.split(cuts)
        budget.spend(1e8 + 1e6 * len(cells) + len(new) * solver.work)
    return worst <= precision


def _probes(proof: HullProof, for_scan: bool) -> Tensor:
    rows = proof.anchor.rows
    if for_scan:  # the rows just outside the margin are those that looseness would cost
        outside = ((proof.vertices.solved.beta @ rows.T).amin(0) > 1).nonzero()[:, 0]
        if len(outside):
            return rows[outside[:: len(outside) // PROBES + 1]]
    some = rows[:: len(rows) // PROBES + 1]
    return torch.cat([some, -some])


def _excess(proof: HullProof, corners: Tensor, probes: Tensor) -> Tensor:
    """How far each cell's balls reach below the scores of all vertices, for a typical probe."""
    scores, norms = proof.vertices.solved.beta @ probes.T, probes.norm(dim=1)
    inward = scores - scores.amin(0)
    parts = batch_slices(len(corners), corners.shape[1] * inward.shape[1], 2**22)
    slack = torch.cat([inward[corners[part]].amin(1) for part in parts])
    reach = proof.radii(corners)[:, None] * norms - slack
    return reach.sort(1).values[:, 3 * reach.shape[1] // 4].nan_to_num(0)


def _cut_edges(corners: list[Vertex], axis: int, at: float) -> dict[Vertex, Edge]:
    """The vertices that a cut adds, each with the edge that it lies on."""
    low, high = min(v[axis] for v in corners), max(v[axis] for v in corners)

    def moved(vertex: Vertex, value: float) -> Vertex:
        return (*vertex[:axis], value, *vertex[axis + 1 :])

    share = (at - low) / (high - low) if high > low else 0.0
    return {moved(v, at): Edge(moved(v, low), moved(v, high), share) for v in corners}
