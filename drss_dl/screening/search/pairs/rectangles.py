"""The search for a mesh of rectangles, on the host, in the Gram matrix of the rows that matter."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.pairs.rectangles import Mesh, weight_plane
from drss_dl.screening.search.effort import Budget

MAX_ROWS = 3000  # in the first Gram matrix
MAX_INSIDE = 2000
NEAR = 0.1  # a row that stays this far from the margin on the first grid takes no further part
WATCHED = 0.4  # nor does a wanted one that stays this far
SLACK = 0.002  # a sample that comes this close to the margin is given up
MAX_VALUES = 1.5e7  # corners × rows
GRID = [(1, 1), (0, 1), (0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2)]  # each by the last
QUARTERS = [(2, 1, 3, 0), (1, 8, 0, 7), (3, 0, 4, 5), (0, 7, 5, 6)]
_ALONG = np.array([[4, 0, 0, 0], [2, 1, 1, 0], [0, 1, 1, 2], [0, 0, 0, 4]]).reshape(4, 2, 2) / 4
AVERAGES = np.einsum("aik,bjl->abijkl", _ALONG, _ALONG).reshape(16, 16)


class Found(NamedTuple):
    mesh: Mesh
    crossing: Tensor  # (n,) bool: the samples that were seen to reach the margin
    finished: bool


def corner_work(rows: int, free: int) -> float:
    """About how many multiply-adds one corner costs, with its check."""
    return 1e5 + 25 * free * (rows + free)


def least_work(anchor: Anchor) -> float:
    """Twice what the Gram matrix and the first grid cost."""
    (n, d), inside = anchor.rows.shape, int((anchor.spare <= 0).sum())
    m = min(n, MAX_ROWS)
    return 0 if inside > MAX_INSIDE else 2 * (m * m * d + 9 * corner_work(m, min(inside, d)))


def propose_mesh(
    anchor: Anchor,
    wanted: Tensor,
    budget: Budget,
    precision: float = 0.9 * WATCHED,
    most_corners: float = MAX_VALUES,
) -> Found | None:
    """None if too many rows matter.

    Even where no wanted sample is in doubt, a ball may add at most `precision` to a margin.
    """
    from drss_dl.screening.search.pairs import refinement  # slow to import
    from drss_dl.svm.active_set import Workspace

    m, setup, plane = min(len(wanted), MAX_ROWS), least_work(anchor) / 2, weight_plane(anchor)
    if plane is None or not setup:
        return None
    which = anchor.margins.argsort()[:m]
    rows, limit = anchor.rows[which], (1 - anchor.floor).where(wanted, 1e300)
    columns = anchor.norms / anchor.lam**0.5, limit, anchor.side, anchor.dual * (anchor.center > 0)
    gram, table = (
        part.cpu().numpy()
        for part in (rows @ rows.T / anchor.lam, torch.cat([plane, torch.stack(columns)])[:, which])
    )
    table, work = np.ascontiguousarray(table), Workspace.of(m)
    pair = refinement.Pair(gram, table[:3], float(anchor.loss.dual_curvature), *table[3:6])

    places = np.array(GRID) * (refinement.SIDE // 2)
    grid = refinement.Corners(places, np.zeros((9, m)), np.zeros((9, m)), np.zeros((9, 4)))
    dual = np.where(table[6] < 1e-7, 0, table[6])
    for number, (s, t) in enumerate(GRID):
        weights = table[0] + (s * table[1] + t * table[2]) / 2
        last = grid.mass[number - 1] if number else dual * weights
        held = last if pair.curvature else np.where(dual > 1 - 1e-7, weights, last.clip(0, weights))
        grid.mass[number], support = held, held.nonzero()[0]
        grid.shortfall[number] = 1 - held[support] @ gram[support]
        refinement.solve_corner(pair, grid, number, work)
        dual = grid.mass[number] / (weights + 1e-300)

    reach = np.where(table[4] < 1, WATCHED, NEAR)
    deep = (grid.shortfall.min(0) > reach) & (not pair.curvature)
    near = ((grid.shortfall.max(0) > -reach) & ~deep).nonzero()[0]
    each = corner_work(len(near), int(work.size[0]))
    room = 11 + int(min(MAX_VALUES / (len(near) + 32), (budget.left - setup) / each, most_corners))
    corners = refinement.Corners(
        np.empty((room, 2), np.int64), *(np.empty((room, k)) for k in (len(near), len(near), 4))
    )
    for own, first in zip(
        corners, (places, grid.mass[:, near], grid.shortfall[:, near], grid.losses), strict=True
    ):
        own[:9] = first
    cells, work.size[0] = np.empty((3 * room, 4), np.int64), 0
    cells[:4], small = QUARTERS, np.ascontiguousarray(table[:, near])
    pair = refinement.Pair(gram[np.ix_(near, near)], small[:3], pair.curvature, *small[3:6])
    for number in range(9):  # for the losses of these rows alone
        refinement.solve_corner(pair, corners, number, work)
    widest = precision / table[3].max()
    count, n_cells, finished = refinement.refine(
        pair, corners, 9, cells, 4, AVERAGES, SLACK, widest, work
    )
    budget.spend(setup + count * each)
    budget.fell_short |= not finished

    used, cells = corners.mass[:count].any(0), cells[:n_cells]
    parts = (
        corners.place[:count] / refinement.SIDE,
        cells[cells[:, 0] >= 0],
        deep.nonzero()[0],
        near[used],
        corners.mass[:count, used],
        near[(corners.shortfall[:count] * small[5]).max(0) > -1e-7],
    )
    points, leaves, inner, samples, mass, needed = (
        torch.from_numpy(p).to(rows.device) for p in parts
    )
    capped, seen = (
        torch.zeros_like(wanted).index_fill_(0, which[i], True) for i in (inner, needed)
    )
    crossing = seen | (capped & (anchor.side > 0))
    return Found(Mesh(points, leaves, capped, which[samples], mass), crossing, finished)
