"""The search for a mesh of rectangles, on the host, in the Gram matrix of the rows that matter."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.pairs.rectangles import Mesh, chart_of
from drss_dl.screening.search.effort import Budget

MAX_ROWS = 3000  # in the first Gram matrix
MAX_INSIDE = 2000
NEAR = 0.1  # a row that stays this far from the margin on the first grid takes no further part
WATCHED = 1.0  # nor does a wanted one that stays this far
SLACK = 0.002  # a sample that comes this close to the margin is given up, and later a further one
MAX_VALUES = 1.5e7  # corners × rows
STIFF = 1e4  # weight × squared norm / λ, of a typical row
_ALONG = np.array([[4, 0, 0, 0], [2, 1, 1, 0], [0, 1, 1, 2], [0, 0, 0, 4]]).reshape(4, 2, 2) / 4
AVERAGES = np.einsum("aik,bjl->abijkl", _ALONG, _ALONG).reshape(16, 16)


class Found(NamedTuple):
    mesh: Mesh
    crossing: Tensor  # (n,) bool: the samples that were seen to reach the margin
    finished: bool
    given_up: int  # how many of the wanted samples came too near to the margin to be worth it


def corner_work(rows: int, free: int) -> float:
    """About how many multiply-adds one corner costs, with its check."""
    return 1e5 + 25 * free * (rows + free)


def least_work(anchor: Anchor) -> float:
    """Twice what the Gram matrix and the first grid cost."""
    (n, d), inside = anchor.rows.shape, int((anchor.spare <= 0).sum())
    m = min(n, MAX_ROWS)
    return 0 if inside > MAX_INSIDE else 2 * (m * m * d + 9 * corner_work(m, min(inside, d)))


def is_stiff(anchor: Anchor) -> bool:
    """Balls are then so loose that they need a vast mesh, where the cells' ellipsoids do not."""
    return bool(anchor.norms.median() ** 2 * anchor.high.mean() > STIFF * anchor.lam)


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

    m, setup, chart = min(len(wanted), MAX_ROWS), least_work(anchor) / 2, chart_of(anchor)
    if chart is None or not setup:
        return None
    which = anchor.margins.argsort()[:m]
    rows, limit = anchor.rows[which] / anchor.lam**0.5, (1 - anchor.floor).where(wanted, 1e300)
    columns = anchor.norms / anchor.lam**0.5, limit, anchor.side, anchor.dual * (anchor.center > 0)
    parts = rows @ rows.T, torch.cat([chart.basis, torch.stack(columns)])[:, which], *chart[1:]
    gram, table, ends, rays = (np.ascontiguousarray(part.cpu().numpy()) for part in parts)
    curvature, work, steps = float(anchor.loss.dual_curvature), Workspace.of(m), 2 * chart.strips
    pair = refinement.Pair(gram, table[:3], ends, rays, curvature, *table[3:6])

    places = [
        (u * refinement.SIDE // steps, (u + v) % 2 * refinement.SIDE)
        for u in range(steps + 1)
        for v in (0, 1)
    ]
    first = len(places)
    grid = refinement.Corners(np.array(places), *(np.empty((first, k)) for k in (3, m, m, 4)))
    refinement.solve_grid(pair, grid, np.where(table[6] < 1e-7, 0, table[6]), work)

    if m < len(wanted):
        optima = rows.new_tensor(grid.mass) @ rows / anchor.lam**0.5
        if ((anchor.rows @ optima.T).amin(1).index_fill(0, which, 2) < 1).any():
            return None
    reach = np.where(table[4] < 1, WATCHED, NEAR)
    deep = (grid.shortfall.min(0) > reach) & (not curvature)
    near = ((grid.shortfall.max(0) > -reach) & ~deep).nonzero()[0]
    each = corner_work(len(near), int(work.size[0]))
    most = min(MAX_VALUES / (len(near) + 32), (budget.left - setup) / each, most_corners)
    room, sizes = first + 2 + max(0, int(most)), (3, len(near), len(near), 4)
    corners = refinement.Corners(
        np.empty((room, 2), np.int64), *(np.empty((room, k)) for k in sizes)
    )
    for own, known in zip(
        corners, (*grid[:2], grid.mass[:, near], grid.shortfall[:, near]), strict=False
    ):
        own[:first] = known
    cells, work.size[0] = np.empty((3 * room, 4), np.int64), 0
    cells[:steps] = [
        [2 * u + (u + v) % 2 for u in (left, left + 1) for v in (0, 1)] for left in range(steps)
    ]
    small = np.ascontiguousarray(table[:, near])
    gram = refinement.columns_of(gram[near], near)
    pair = refinement.Pair(gram, small[:3], ends, rays, curvature, *small[3:6])
    was_wanted = pair.limit < 1e300
    count, n_cells, finished = refinement.refine(
        pair, corners, first, cells, steps, AVERAGES, SLACK, precision / table[3].max(), work
    )
    budget.spend(setup + count * each)
    budget.fell_short |= not finished

    (used, crossed), cells = refinement.findings(pair, corners, count), cells[:n_cells]
    found = (
        corners.place[:count] / refinement.SIDE,
        cells[cells[:, 0] >= 0],
        deep.nonzero()[0],
        near[used],
        refinement.columns_of(corners.mass[:count], used.nonzero()[0]),
        near[crossed],
    )
    points, leaves, inner, samples, mass, needed = (
        torch.from_numpy(p).to(rows.device) for p in found
    )
    capped, seen = (
        torch.zeros_like(wanted).index_fill_(0, which[i], True) for i in (inner, needed)
    )
    crossing = seen | (capped & (anchor.side > 0))
    given_up = int((was_wanted & (pair.limit == 1e300) & ~crossed).sum())
    return Found(Mesh(points, leaves, capped, which[samples], mass), crossing, finished, given_up)
