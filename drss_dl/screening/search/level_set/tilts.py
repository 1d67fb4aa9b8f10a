"""The search for dual points that bound a level set in many directions at once.

This is ADMM in which all directions share one d × d matrix, so a step costs two matrix products
and a clamp. It proves nothing by itself: any feasible dual point is safe. So it runs in float32.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from drss_dl.screening.proof.level_set.objective import Objective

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
        self.to_dual = (lifted * -step[:, None]).float().contiguous()
        self.to_pull = (lifted.T * weights).float().contiguous()
        self.shrink = (1 / (1 + self.loss.dual_curvature * step)).float()[:, None]
        self.start = (self.loss.best_dual(thresholds + move) / 2).float()[:, None]
        self.weights, self.bowl = weights.float(), bowl.float()[:, None]
        self.tilt = ((objective.tilt - center) @ shape / depth).float()[:, None]
        base = center @ (center / 2 - objective.tilt) + objective.constant
        self.constant = (base / depth).float()


class Tilts:
    """For each aim v, minimise F on the plane v·y = distance, and move the plane to where F = 0.

    Each aim has a column, since products with thin matrices are quicker that way round.
    """

    def __init__(self, landscape: Landscape, aims: Tensor) -> None:
        self.landscape = landscape
        self._aims = normalize(landscape.shape.T @ aims.T, dim=0, eps=1e-300).float()
        self._distance = torch.ones_like(self._aims[0])
        self._lifted = torch.cat([self._aims, self._distance[None]])
        self._dual = torch.addmm(landscape.start, landscape.to_dual, self._lifted)
        self._make_feasible()

    @property
    def dual(self) -> Tensor:
        return self._dual.T

    @property
    def points(self) -> Tensor:
        """The iterates, as float64 values of x."""
        return self.landscape.center + self._lifted[:-1].T.double() @ self.landscape.shape.T

    def keep(self, which: Tensor) -> None:
        self._aims, self._distance, self._lifted, self._dual = (
            values.index_select(-1, which)
            for values in (self._aims, self._distance, self._lifted, self._dual)
        )

    def advance(self, steps: int) -> None:
        land, aims, y = self.landscape, self._aims, self._lifted[:-1]
        slide = land.inverse @ aims
        give = (slide * aims).sum(0)
        sums = land.to_pull @ self._dual
        for step in range(1, steps + 1):
            self._dual.addmm_(land.to_dual, self._lifted)
            self._make_feasible()
            before, sums = sums, land.to_pull @ self._dual
            force = before.lerp_(sums, 2)[:-1].add_(land.tilt).addcmul_(land.bowl, y, value=-1)
            free = torch.addmm(y, land.inverse, force)
            push = (self._distance - (free * aims).sum(0)).div_(give)
            if step % STEPS_PER_MOVE == 0 and step < steps:
                newton = self._level(sums) / (push * self._distance).clamp(min=0.5)
                self._distance = self._distance * (1 - newton.clamp(-0.5, 0.3))
            torch.addcmul(free, push, slide, out=y)

    def _level(self, sums: Tensor) -> Tensor:
        """The Lagrangian, which estimates F's minimum on the plane better than F does."""
        land, y = self.landscape, self._lifted[:-1]
        level = (y * (land.bowl * y / 2 - land.tilt)).sum(0) - (sums * self._lifted).sum(0)
        if kappa := land.loss.dual_curvature:
            level -= kappa / 2 * (land.weights @ self._dual.square())
        return level + land.constant

    def _make_feasible(self) -> None:
        loss = self.landscape.loss
        self._dual.clamp_(0, 1 if loss.dual_is_capped else None)
        if loss.dual_curvature:
            self._dual.mul_(self.landscape.shrink)
