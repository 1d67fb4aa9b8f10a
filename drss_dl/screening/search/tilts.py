"""The search for dual points that bound a level set in many directions at once.

This is ADMM in which all directions share one d × d matrix, so a step costs two matrix products
and a clamp. It proves nothing by itself: any feasible dual point is safe. So it runs in float32.
"""

import torch
from torch import Tensor

from drss_dl.screening.proof.objective import Objective

STIFFNESS = 0.15  # the dual step, in units of α's range over a margin's typical move
STEPS_PER_MOVE = 5


class Landscape:
    """F/depth as a function of y, where x = center + shape·y. {F ≤ 0} is nearly a unit ball."""

    def __init__(self, objective: Objective, center: Tensor, shape: Tensor, depth: Tensor) -> None:
        self.loss, self.center, self.shape = objective.loss, center, shape
        rows = objective.rows @ shape
        thresholds = objective.thresholds - objective.rows @ center
        weights = objective.weights / depth
        bowl = shape.square().sum(0) / depth
        move = rows.norm(dim=1) / len(shape) ** 0.5 + 1e-30
        step = STIFFNESS * self.loss.best_dual(move) / (move + self.loss.leeway(thresholds))
        factor = torch.linalg.cholesky_ex((rows.T * (weights * step)) @ rows + bowl.diag()).L
        identity = torch.eye(len(shape), dtype=shape.dtype, device=shape.device)
        self.inverse = torch.cholesky_solve(identity, factor).float()
        lifted = torch.cat([rows, -thresholds[:, None]], dim=1)  # −shortfall = lifted·(y, 1)
        self.to_dual = (lifted.T * -step).float()
        self.to_pull = (lifted * weights[:, None]).float()
        self.shrink = (1 / (1 + self.loss.dual_curvature * step)).float()
        self.start = (self.loss.best_dual(thresholds + move) / 2).float()
        self.weights, self.bowl = weights.float(), bowl.float()
        self.tilt = ((objective.tilt - center) @ shape / depth).float()
        base = center @ (center / 2 - objective.tilt) + objective.constant
        self.constant = (base / depth).float()


class Tilts:
    """For each aim v, minimise F on the plane v·y = distance, and move the plane to where F = 0."""

    def __init__(self, landscape: Landscape, aims: Tensor) -> None:
        self.landscape = landscape
        self.aims = torch.nn.functional.normalize(aims @ landscape.shape, eps=1e-300).float()
        self.distance = torch.ones_like(self.aims[:, :1])
        self.lifted = torch.cat([self.aims, self.distance], dim=1)
        self.dual = torch.addmm(landscape.start, self.lifted, landscape.to_dual)
        self._make_feasible()

    @property
    def points(self) -> Tensor:
        """The iterates, as float64 values of x."""
        return self.landscape.center + self.lifted[:, :-1].double() @ self.landscape.shape.T

    def keep(self, which: Tensor) -> None:
        self.aims, self.distance = self.aims[which], self.distance[which]
        self.lifted, self.dual = self.lifted[which], self.dual[which]

    def advance(self, steps: int) -> None:
        land, aims, y = self.landscape, self.aims, self.lifted[:, :-1]
        slide = aims @ land.inverse
        give = torch.linalg.vecdot(slide, aims)[:, None]
        sums = self.dual @ land.to_pull
        for step in range(1, steps + 1):
            self.dual.addmm_(self.lifted, land.to_dual)
            self._make_feasible()
            before, sums = sums, self.dual @ land.to_pull
            force = torch.addcmul(land.tilt, land.bowl, y, value=-1)
            free = torch.addmm(y, force.add_(before.lerp_(sums, 2)[:, :-1]), land.inverse)
            push = (self.distance - torch.linalg.vecdot(free, aims)[:, None]).div_(give)
            if step % STEPS_PER_MOVE == 0 and step < steps:
                newton = self._level(sums) / (push * self.distance).clamp(min=0.5)
                self.distance = self.distance * (1 - newton.clamp(-0.5, 0.3))
            y.copy_(free.addcmul_(push, slide))

    def _level(self, sums: Tensor) -> Tensor:
        """The Lagrangian, which estimates F's minimum on the plane better than F does."""
        land, y = self.landscape, self.lifted[:, :-1]
        level = (y * (land.bowl * y / 2 - land.tilt)).sum(1) - (sums * self.lifted).sum(1)
        if kappa := land.loss.dual_curvature:
            level -= kappa / 2 * (self.dual.square() @ land.weights)
        return (level + land.constant)[:, None]

    def _make_feasible(self) -> None:
        loss = self.landscape.loss
        self.dual.clamp_(0, 1 if loss.dual_is_capped else None)
        if loss.dual_curvature:
            self.dual.mul_(self.landscape.shrink)
