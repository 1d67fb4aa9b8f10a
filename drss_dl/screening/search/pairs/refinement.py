"""The compiled loop that halves rectangles of two factors while a sample is in doubt in them.

Each new corner is solved from the two ends of its edge, by a few changes of the free samples.
"""

from typing import NamedTuple

import numpy as np

from drss_dl.svm.active_set import Workspace, add_multiple, dot, settle
from drss_dl.svm.compiled import compiled

SIDE = 2**20  # corners lie on a grid of so many steps
GOAL = 1e-10
PATIENCE = 150  # corners, from which the slack grows, since the last few samples cost the most
MOST_SLACK = 8  # times the first
MAX_ROUNDS = 1000
CLEAR, TOO_NARROW = -1, -2  # in place of an axis


class Pair(NamedTuple):
    gram: np.ndarray  # (m, m) over λ
    basis: np.ndarray  # (3, m) as in `Chart`, with the next two
    ends: np.ndarray
    rays: np.ndarray
    curvature: float  # κ, which is zero for the hinge
    reach: np.ndarray  # (m,) how far a margin may fall, for each unit of √gap
    limit: np.ndarray  # (m,) what a wanted sample's side·shortfall must stay under, or infinity
    side: np.ndarray  # (m,) 1 outside the margin, and −1 inside


class Corners(NamedTuple):
    place: np.ndarray  # (V, 2) on the grid
    factors: np.ndarray  # (V, 3)
    mass: np.ndarray  # (V, m)
    shortfall: np.ndarray  # (V, m)
    losses: np.ndarray  # (V, 4) under each row of the basis, and then Σ κu²/(2w)


@compiled
def _locate(pair: Pair, corners: Corners, number: int) -> None:
    """As `Chart.factors` does."""
    u, v = corners.place[number, 0] / SIDE, corners.place[number, 1] / SIDE
    ends, rays, found, strips = pair.ends, pair.rays, corners.factors[number], len(pair.rays) - 1
    found[2] = 1
    if strips <= 0:
        found[0] = ends[0, 0] + u * (ends[1, 0] - ends[0, 0])
        found[1] = ends[0, 1] + v * (ends[1, 1] - ends[0, 1])
        return
    strip = min(int(u * strips), strips - 1)
    a = rays[strip, 0] + (u * strips - strip) * (rays[strip + 1, 0] - rays[strip, 0])
    b = rays[strip, 1] + (u * strips - strip) * (rays[strip + 1, 1] - rays[strip, 1])
    scale = v * max(a / ends[1, 0], b / ends[1, 1]) + (1 - v) * min(a / ends[0, 0], b / ends[0, 1])
    found[0], found[1] = a / scale, b / scale


@compiled
def _weights(pair: Pair, factors: np.ndarray) -> np.ndarray:
    weights = pair.basis[2].copy()
    for row in range(2):
        add_multiple(weights, factors[row], pair.basis[row])
    return weights


@compiled
def solve_corner(pair: Pair, corners: Corners, number: int, work: Workspace) -> None:
    """From the mass and the shortfall that it holds, which must agree."""
    mass, shortfall, losses = (
        corners.mass[number],
        corners.shortfall[number],
        corners.losses[number],
    )
    cap, ridge = _weights(pair, corners.factors[number]), np.zeros(len(mass))
    for i in range(len(mass)):
        if pair.curvature and cap[i] > 0:
            ridge[i], cap[i], work.size[0] = pair.curvature / cap[i], 1e300, 0
        if mass[i] > cap[i] * (1 - 1e-12):
            if abs(mass[i] - cap[i]) > 1e-14 * cap[i]:
                add_multiple(shortfall, mass[i] - cap[i], pair.gram[i])
            mass[i] = cap[i]
    settle(pair.gram, ridge, cap, mass, shortfall, work, GOAL, MAX_ROUNDS)
    for i in range(len(mass)):
        cap[i] = max(shortfall[i], 0.0) * (shortfall[i] if pair.curvature else 1.0)
        ridge[i] *= mass[i]
    for row in range(3):
        losses[row] = dot(pair.basis[row], cap)
    losses[3] = dot(ridge, mass) / 2


@compiled
def solve_grid(pair: Pair, corners: Corners, dual: np.ndarray, work: Workspace) -> None:
    """Each from the one before, and the first from this α."""
    for number in range(len(corners.place)):
        _locate(pair, corners, number)
        weights = _weights(pair, corners.factors[number])
        for i in range(len(dual)):
            mass = dual[i] * weights[i]
            if number and dual[i] < 1 - 1e-7 and weights[i] > 0:
                mass = corners.mass[number - 1, i]
                mass = mass if pair.curvature else min(mass, weights[i])
            corners.mass[number, i] = mass
        corners.shortfall[number] = 1
        for j in np.flatnonzero(corners.mass[number]):
            add_multiple(corners.shortfall[number], -corners.mass[number, j], pair.gram[j])
        solve_corner(pair, corners, number, work)
        dual = corners.mass[number] / (weights + 1e-300)


@compiled
def _axis_to_halve(
    pair: Pair,
    corners: Corners,
    cell: np.ndarray,
    averages: np.ndarray,
    slack: float,
    widest: float,
) -> int:
    """`CLEAR` if nothing is in doubt in this rectangle."""
    gaps = np.zeros((4, 4))
    for k in range(4):
        for j in range(4):
            gap = (
                dot(corners.factors[cell[k]], corners.losses[cell[j], :3])
                + corners.losses[cell[k], 3]
            )
            gap -= dot(corners.mass[cell[k]], corners.shortfall[cell[j]])
            gaps[k, j] += gap / 2
            gaps[j, k] += gap / 2
    root = 0.0
    for row in averages:
        root = max(root, max(dot(row, gaps.ravel()), 0.0) ** 0.5)
    doubt = root > widest
    shortfall = corners.shortfall
    a, b, c, d = shortfall[cell[0]], shortfall[cell[1]], shortfall[cell[2]], shortfall[cell[3]]
    for i in range(len(pair.limit)):
        side = pair.side[i]
        worst = max(side * a[i], side * b[i], side * c[i], side * d[i])
        if worst + root * pair.reach[i] > pair.limit[i]:
            if worst + slack > pair.limit[i]:
                pair.limit[i] = 1e300  # it is needed, or so nearly that it would cost too much
            else:
                doubt = True
    axis = 0 if gaps[0, 2] + gaps[1, 3] > gaps[0, 1] + gaps[2, 3] else 1
    wide = corners.place[cell[3], axis] - corners.place[cell[0], axis] > 1
    return CLEAR if not doubt else axis if wide else TOO_NARROW


@compiled
def refine(
    pair: Pair,
    corners: Corners,  # with room for more than the `count` that are solved
    count: int,
    cells: np.ndarray,  # likewise, with `n_cells`
    n_cells: int,
    averages: np.ndarray,  # (16, 16) from a rectangle's gaps to the averages that bound them
    slack: float,
    widest: float,  # the √gap above which any rectangle is halved
    work: Workspace,
) -> tuple[int, int, bool]:
    """The numbers of corners and of rectangles, and whether all doubts were settled.

    Larger rectangles go first. One that has been halved is marked with −1.
    """
    for number in range(count):  # for the losses of these rows alone
        solve_corner(pair, corners, number, work)
    known = {corners.place[v, 0] * 2 * SIDE + corners.place[v, 1]: v for v in range(count)}
    turn, finished = 0, True
    while turn < n_cells:
        cell, turn = cells[turn], turn + 1
        axis = _axis_to_halve(
            pair, corners, cell, averages, slack * min(max(1, count / PATIENCE), MOST_SLACK), widest
        )
        if axis < 0:
            finished &= axis == CLEAR
            continue
        if count + 2 > len(corners.place) or n_cells + 2 > len(cells):
            return count, n_cells, False
        for edge in range(2):
            low = edge if axis == 0 else 2 * edge
            high = low + 2 - axis
            a, b = cell[low], cell[high]
            for k in range(2):
                corners.place[count, k] = (corners.place[a, k] + corners.place[b, k]) // 2
            key = corners.place[count, 0] * 2 * SIDE + corners.place[count, 1]
            if key not in known:
                _locate(pair, corners, count)
                step = corners.factors[b] - corners.factors[a]
                share = dot(corners.factors[count] - corners.factors[a], step) / (
                    dot(step, step) + 1e-300
                )
                share = min(max(share, 0.0), 1.0)
                for values in (corners.mass, corners.shortfall):
                    new, first, last = values[count], values[a], values[b]
                    for i in range(len(new)):
                        new[i] = first[i] + share * (last[i] - first[i])
                solve_corner(pair, corners, count, work)
                known[key], count = count, count + 1
            cells[n_cells, low], cells[n_cells, high] = a, known[key]
            cells[n_cells + 1, low], cells[n_cells + 1, high] = known[key], b
        cell[0], n_cells = -1, n_cells + 2
    return count, n_cells, finished


@compiled
def findings(pair: Pair, corners: Corners, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have some mass, and which have reached the margin."""
    most, worst = np.zeros(len(pair.side)), np.full(len(pair.side), -1.0)
    for number in range(count):
        mass, shortfall = corners.mass[number], corners.shortfall[number]
        for i in range(len(most)):
            most[i], worst[i] = max(most[i], mass[i]), max(worst[i], pair.side[i] * shortfall[i])
    return most > 0, worst > -1e-7


@compiled
def columns_of(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Several times quicker than NumPy's own indexing."""
    found = np.empty((len(matrix), len(columns)))
    for row in range(len(matrix)):
        for place, column in enumerate(columns):
            found[row, place] = matrix[row, column]
    return found
