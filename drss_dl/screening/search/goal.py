"""What a region is for, where that is not to prove certain samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

MAX_VERTICES = 2000  # each adds a product to every row of a scan
MAX_VALUES = 2**24  # in the centres of all the regions that are held at once
REMEMBERED = 50  # problems, up to which the regions for scores are held


class Directions(NamedTuple):
    """Bounds along rows that are not known yet."""

    precision: float  # what it may add to a score's true range. Infinity asks for no search
    passable: float = 0.0  # the precision to settle for, once the search has become long
    scanned: bool = False  # whether they are samples on disk, each of which needs one side only
    both_sides: bool = True  # whether that side may be the inner one
    # In place of the precision: from a problem and its ellipsoids to ρ, which is to stay below 1.
    room_used: Callable[..., Tensor] | None = None

    @property
    def is_rough(self) -> bool:
        return math.isinf(self.precision)

    def most_vertices(self, width: int, problems: int) -> int:
        held = problems if self.scanned or problems <= REMEMBERED else 1
        most = max(16, MAX_VALUES // (held * width))
        return min(most, MAX_VERTICES) if self.scanned else most
