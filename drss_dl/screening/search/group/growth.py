"""Growing the tree: halve the most urgent cells, and solve the corners that this adds."""

from collections.abc import Callable

import torch
from torch import Tensor

from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.cells import Cell
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.search.group.vertices import Edge

MAX_GENERATIONS = 100
CELLS_PER_VERTEX = 8  # sound cuts leave fewer cells than vertices

Solve = Callable[[dict[Vertex, Edge | None]], None]
# From the new cells, to those that should be halved and the (cells, K, K) gaps to go by.
Review = Callable[[list[int]], tuple[list[int], Tensor] | None]


def grow(tree: CellTree, solve: Solve, review: Review) -> None:
    fresh = list(range(len(tree.cells)))
    solve(dict.fromkeys(vertex for row in tree.corners(fresh) for vertex in row))
    for _ in range(MAX_GENERATIONS):
        urgent, cells = review(fresh), tree.cells
        # Only vertices cost budget, so cuts that add none could double the cells without end.
        crowded = len(cells) > CELLS_PER_VERTEX * len(tree.vertices.numbers)
        if urgent is None or crowded or not any(cells[0][1]):
            return
        places = dict(zip(urgent[0], _widest_axes(urgent[1]), strict=True))
        corners = dict(zip(places, tree.corners(places), strict=True))
        parents = tree.split({n: _middle_cut(*cells[n], place) for n, place in places.items()})
        fresh, new = list(parents), dict[Vertex, Edge | None]()
        for row, parent in zip(tree.corners(fresh), parents.values(), strict=True):
            ends, flip = corners[parent], len(row) >> (places[parent] + 1)
            for k, vertex in enumerate(row):
                if vertex not in tree.vertices.numbers:
                    new[vertex] = Edge(ends[k & ~flip], ends[k | flip])
        solve(new)
    review(fresh)


def _widest_axes(gaps: Tensor) -> list[int]:
    """Along which of its free axes each cell's gap is greatest."""
    corner = torch.arange(gaps.shape[1], device=gaps.device)
    flips = [1 << bit for bit in reversed(range(len(corner).bit_length() - 1))]
    blame = torch.stack([gaps[:, corner, corner ^ flip].amax(1) for flip in flips], dim=1)
    return blame.argmax(1).tolist()


def _middle_cut(cell: Cell, axes: list[bool], place: int) -> tuple[int, float]:
    axis = [axis for axis, free in enumerate(axes) if free][place]
    low, high = cell.low[axis], cell.high[axis]
    return axis, (low * high) ** 0.5 if low else high / 4
