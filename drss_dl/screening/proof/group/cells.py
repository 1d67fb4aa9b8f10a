"""Cells that cover the groups' factors: the first section of docs/proofs/group.md."""

import math
from itertools import chain, product
from typing import NamedTuple

from drss_dl.screening.proof.factors import Vertex

SCALE_STEP = 2**0.125  # cells that start at its powers can share their vertices


class Cell(NamedTuple):
    """The factors s·r, for r from low[:-1] to high[:-1], and s from low[-1] to high[-1]."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def corners(self, axes: list[bool]) -> list[Vertex]:
        """Both ends along these axes, which must include each on which the ends differ."""
        ends = [(a, b) if both else (a,) for a, b, both in zip(*self, axes, strict=True)]
        scaled = [product(*([s * r for r in end] for end in ends[:-1])) for s in ends[-1]]
        return list(chain.from_iterable(zip(*scaled, strict=True)))  # the scale varies fastest

    def halves(self, axis: int, at: float) -> tuple["Cell", "Cell"]:
        low, high = list(self.low), list(self.high)
        inside = low[axis] <= at <= high[axis]  # false for NaN
        low[axis] = high[axis] = at if inside else low[axis]
        return Cell(self.low, tuple(high)), Cell(tuple(low), self.high)

    def least_scale(self, least: Vertex) -> float:
        """Below this scale, some factor is under its least value throughout the cell."""
        needed = [a / b for a, b in zip(least, self.high, strict=False) if a > 0]
        return math.nextafter(max(needed, default=0), 0)

    def trimmed(self, least: Vertex) -> "Cell | None":
        """Without most of those scales. None if nothing of the shift is in it."""
        if (needed := self.least_scale(least)) > self.high[-1]:
            return None
        power = SCALE_STEP ** math.ceil(math.log(needed, SCALE_STEP) - 1) if needed else 0
        return Cell((*self.low[:-1], max(self.low[-1], min(power, needed))), self.high)


def first_cells(low: Vertex, high: Vertex, along_rays: bool) -> list[tuple[Cell, list[bool]]]:
    """A cover of the box from `low` to `high`, with the axes along which each cell extends.

    Scale any factors up until one reaches its top. They then lie on a top face of the box, so the
    pyramids under those faces cover it. If a factor is fixed, there is nothing to scale.
    """
    moving = [a < b for a, b in zip(low, high, strict=True)]
    if not (along_rays and all(moving)):
        return [(Cell((*low, 1.0), (*high, 1.0)), [*moving, False])]
    cells = []
    for top in range(len(low)):
        face = Cell((*low[:top], high[top], *low[top + 1 :], 0.0), (*high, 1.0))
        pyramid = face.halves(-1, face.least_scale(low))[1]
        cells.append((pyramid, [*moving[:top], False, *moving[top + 1 :], True]))
    return cells
