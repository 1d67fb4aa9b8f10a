"""What every rule yields: a region that holds all the covered optima of one two-class problem."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body


class Region(ABC):
    anchor: Anchor
    grows_tighter = False  # whether a search may go on feeding it

    @abstractmethod
    def body(self) -> Body | None:
        """A plain shape around the region. None if nothing is proven."""

    def premise(self) -> Body:
        """Further samples leave the region as it is, if their margins exceed 1 throughout this."""
        return Body.around(self.anchor.beta)

    def least(self, rows: Tensor) -> Tensor:
        """A lower bound on each row's product with the optima."""
        body = self.body()
        return torch.full_like(rows[:, 0], -torch.inf) if body is None else body.least(rows)

    def holds(self, samples: Tensor) -> Tensor:
        """Which of these samples stay on the side of the margin where the anchor has them."""
        return self.least(self.anchor.outward(samples)) > self.anchor.level[samples]
