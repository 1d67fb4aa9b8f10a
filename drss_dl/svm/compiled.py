"""Compiling loops, and the sweeps of dual coordinate ascent over dense rows, on the CPU."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    options: dict[str, Any] = {"fastmath": True, "nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # there is no folder in which to cache it
        return cast(Function, njit(**options)(function))


@compiled
def sweep(
    features: np.ndarray,  # (n, d), row by row
    signs: np.ndarray,
    thresholds: np.ndarray,
    gains: np.ndarray,  # weight/λ
    stiffness: np.ndarray,  # gain·‖row‖² + κ
    kappa: float,
    cap: float,
    active: np.ndarray,  # the samples to visit, which it reorders
    dual: np.ndarray,
    beta: np.ndarray,
    goal: float,
    max_visits: int,
) -> int:
    """Update `dual` and `beta` in place, until no sample is further than `goal` from optimal."""
    count, visits, state, worst = len(active), 0, 12345, 1e300
    while count and worst > goal and visits < max_visits:
        bar, worst, place = worst, 0.0, 0
        while place < count:
            state = (state * 1103515245 + 12345) % 2147483648  # so that results can be repeated
            other = place + (state >> 4) % (count - place)
            active[place], active[other] = active[other], active[place]
            i = active[place]
            row, product = features[i], 0.0
            for j in range(len(row)):
                product += row[j] * beta[j]
            slope = thresholds[i] - signs[i] * product - kappa * dual[i]
            visits += 1
            if (dual[i] == 0 and slope <= 0) or (dual[i] == cap and slope >= 0):
                if abs(slope) > bar / 2:  # it will probably stay at its bound
                    count -= 1
                    active[place], active[count] = active[count], active[place]
                    continue
            else:
                worst = max(worst, abs(slope))
                moved = min(max(dual[i] + slope / stiffness[i], 0.0), cap)
                step = (moved - dual[i]) * gains[i] * signs[i]
                dual[i] = moved
                for j in range(len(row)):
                    beta[j] += step * row[j]
            place += 1
    return visits
