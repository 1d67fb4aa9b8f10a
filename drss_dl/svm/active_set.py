"""A compiled active-set method for an SVM's dual, given its Gram matrix. It runs on the host.

With u = weight·α and Q = AAᵀ/λ, it minimises uᵀ(Q + diag(ridge))u/2 − Σu for 0 ≤ u ≤ cap. The
hinge has no ridge, and the squared hinge no cap. The *free* samples are those between their
bounds. The Cholesky factor of their block of Q is updated as samples join and leave.
"""

from typing import NamedTuple

import numpy as np

from drss_dl.svm.compiled import compiled

JITTER = 1e-11  # on the diagonal. Dependent rows then give a long step, which ends at a bound
URGENT = 0.5  # the samples with this share of the worst violation join together
SWEEPS = 8
NOISE, STALLS = (
    1e-6,
    4,
)  # so many rounds without gain, below this violation, are put down to rounding


class Workspace(NamedTuple):
    upper: np.ndarray  # (room, room) the factor
    free: np.ndarray  # (room,) its samples
    size: np.ndarray  # (1,) how many they are

    @classmethod
    def of(cls, room: int) -> "Workspace":
        return cls(np.empty((room, room)), np.empty(room, np.int64), np.zeros(1, np.int64))


@compiled
def add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@compiled
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def _forward(upper: np.ndarray, values: np.ndarray, size: int) -> None:
    for j in range(size):
        values[j] /= upper[j, j]
        add_multiple(values[j + 1 : size], -values[j], upper[j, j + 1 : size])


@compiled
def _join(work: Workspace, row: np.ndarray, ridge: float, sample: int, scratch: np.ndarray) -> None:
    size = work.size[0]
    for j in range(size):
        scratch[j] = row[work.free[j]]
    _forward(work.upper, scratch, size)
    for j in range(size):
        work.upper[j, size] = scratch[j]
    pivot = max(row[sample] + ridge - dot(scratch[:size], scratch[:size]), 0.0)
    work.upper[size, size] = (pivot + JITTER * row[sample] + 1e-300) ** 0.5
    work.free[size], work.size[0] = sample, size + 1


@compiled
def _leave(work: Workspace, place: int) -> None:
    """Drop a column, and rotate the rows below it back to a triangle."""
    upper, size = work.upper, work.size[0] - 1
    for j in range(size + 1):
        tail = upper[j, max(place, j - 1) : size + 1]  # loops from zero are vectorised
        for k in range(len(tail) - 1):
            tail[k] = tail[k + 1]
    for j in range(place, size):
        work.free[j] = work.free[j + 1]
        top, bottom = upper[j, j:size], upper[j + 1, j:size]
        length = (top[0] ** 2 + bottom[0] ** 2) ** 0.5
        cos, sin = top[0] / length, bottom[0] / length
        for k in range(size - j):
            top[k], bottom[k] = cos * top[k] + sin * bottom[k], cos * bottom[k] - sin * top[k]
    work.size[0] = size


@compiled
def _descend(work: Workspace, cap: np.ndarray, mass: np.ndarray, slope: np.ndarray) -> None:
    """To the minimum over the free samples, dropping each that reaches a bound on the way."""
    step = np.empty(work.size[0])
    while work.size[0] > 0:
        size = work.size[0]
        for j in range(size):
            step[j] = slope[work.free[j]]
        _forward(work.upper, step, size)
        for j in range(size - 1, -1, -1):
            step[j] -= dot(work.upper[j, j + 1 : size], step[j + 1 : size])
            step[j] /= work.upper[j, j]
        length, blocker = 1.0, -1
        for j in range(size):
            i = work.free[j]
            room = cap[i] - mass[i] if step[j] > 0 else mass[i]
            if room < length * abs(step[j]):
                length, blocker = room / abs(step[j]), j
        for j in range(size):
            i = work.free[j]
            mass[i] = min(max(mass[i] + length * step[j], 0.0), cap[i])
            slope[i] *= 1 - length
        if blocker < 0:
            return
        i = work.free[blocker]
        mass[i] = cap[i] if step[blocker] > 0 else 0.0
        _leave(work, blocker)


@compiled
def sweep(
    gram: np.ndarray, ridge: np.ndarray, cap: np.ndarray, mass: np.ndarray, shortfall: np.ndarray
) -> None:
    """A rough start, by coordinate ascent on the worst violators."""
    worst = 0.0
    for _ in range(SWEEPS):
        bar, worst = worst / 4, 0.0
        for turn in range(len(mass)):
            i = turn * 7919 % len(mass)  # so that the classes take turns, whatever their order
            slope = shortfall[i] - ridge[i] * mass[i]
            moved = min(max(mass[i] + slope / (gram[i, i] + ridge[i]), 0.0), cap[i])
            if moved != mass[i]:
                worst = max(worst, abs(slope))
                if abs(slope) > bar or moved < mass[i]:
                    add_multiple(shortfall, mass[i] - moved, gram[i])
                    mass[i] = moved


@compiled
def settle(
    gram: np.ndarray,
    ridge: np.ndarray,
    cap: np.ndarray,
    mass: np.ndarray,  # feasible
    shortfall: np.ndarray,  # 1 − gram·mass
    work: Workspace,  # empty, or from an earlier call with the same ridge
    goal: float,
    max_rounds: int,
) -> None:
    """Update `mass` and `shortfall` in place, until each slope is within `goal` of optimal."""
    n, room = len(mass), len(work.free)
    is_free, slope, scratch = np.zeros(n, np.bool_), np.empty(n), np.empty(room)
    for place in range(work.size[0] - 1, -1, -1):
        if not 0 < mass[work.free[place]] < cap[work.free[place]]:
            _leave(work, place)
    before, violation, least, stalls = mass.copy(), np.empty(n), NOISE, 0
    for _ in range(max_rounds):
        worst = 0.0
        for i in range(n):
            slope[i], is_free[i] = shortfall[i] - ridge[i] * mass[i], False
            violation[i] = max(slope[i] * (mass[i] < cap[i]), -slope[i] * (mass[i] > 0))
            worst = max(worst, violation[i])
        least, stalls = (worst, 0) if worst < least / 2 else (least, stalls + (worst < NOISE))
        if worst <= goal or stalls > STALLS:
            return
        for place in range(work.size[0]):
            is_free[work.free[place]] = True
        most = work.size[0] + 8 + work.size[0] // 4
        for i in range(n):
            urgent = violation[i] >= URGENT * worst and work.size[0] < most
            if (urgent or 0 < mass[i] < cap[i]) and not is_free[i] and work.size[0] < room:
                _join(work, gram[i], ridge[i], i, scratch)
        _descend(work, cap, mass, slope)
        for i in range(n):
            if mass[i] != before[i]:
                add_multiple(shortfall, before[i] - mass[i], gram[i])
                before[i] = mass[i]


@compiled
def settle_rows(
    rows: np.ndarray,  # (n, d) signed
    thresholds: np.ndarray,  # (n,)
    active: np.ndarray,  # (k,) the samples that may change
    cap: np.ndarray,  # (k,) weight/λ
    mass: np.ndarray,  # (k,) α·weight/λ
    beta: np.ndarray,  # Σ mass·row, over all samples
    work: Workspace,  # empty
    goal: float,
    max_rounds: int,
) -> float:
    """As `settle`, for the hinge and with no Gram matrix. Returns its multiply-adds."""
    k, d, room, spent = len(active), len(beta), len(work.free), 0.0
    is_free, products, scratch = np.zeros(k, np.bool_), np.empty(k), np.empty(room)
    slope, violation, before = np.empty(k), np.empty(k), mass.copy()
    for _ in range(max_rounds):
        worst, first = 0.0, work.size[0]
        for i in range(k):
            slope[i], is_free[i] = thresholds[active[i]] - dot(rows[active[i]], beta), False
            violation[i] = max(slope[i] * (mass[i] < cap[i]), -slope[i] * (mass[i] > 0))
            worst = max(worst, violation[i])
        if worst <= goal:
            break
        for place in range(first):
            is_free[work.free[place]] = True
        most = first + 8 + first // 4
        for i in range(k):
            urgent = violation[i] >= URGENT * worst and work.size[0] < most
            if (urgent or 0 < mass[i] < cap[i]) and not is_free[i] and work.size[0] < room:
                row = rows[active[i]]
                products[i] = dot(row, row)
                for place in range(work.size[0]):
                    products[work.free[place]] = dot(row, rows[active[work.free[place]]])
                _join(work, products, 0.0, i, scratch)
        size = work.size[0]
        _descend(work, cap, mass, slope)
        spent += (k + size * (size - first)) * d + 3 * size**2 * (1 + size - work.size[0])
        for i in range(k):
            if mass[i] != before[i]:
                add_multiple(beta, mass[i] - before[i], rows[active[i]])
                before[i] = mass[i]
    return spent
