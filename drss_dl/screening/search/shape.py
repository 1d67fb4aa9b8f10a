"""Where a region's middle is, and about what shape it has. None of this is a bound."""

import torch
from torch import Tensor

from drss_dl.screening.proof.objective import Objective
from drss_dl.spectrum import eigh
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.rows import Rows

NEWTON_STEPS = 12


def minimise(objective: Objective) -> tuple[Tensor, Tensor]:
    """A point near the minimum, and its dual variables."""
    if not len(objective.rows):
        return objective.tilt, objective.weights
    method = InteriorPoint(
        Rows(objective.rows),
        objective.loss,
        weights=objective.weights[None],
        thresholds=objective.thresholds,
        lam=objective.tilt.new_ones(1, 1),
        tilt=objective.tilt[None],
        start=torch.zeros_like(objective.tilt)[None],
    )
    for _ in range(NEWTON_STEPS):
        method.step(method.residual())
    return method.beta[0], method.dual[0]


def ellipsoid(objective: Objective, center: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
    """Axes and lengths of about the shape in which F rises by `depth`."""
    rows, loss = objective.rows, objective.loss
    shortfall = objective.thresholds - rows @ center
    spread = rows.norm(dim=1) * (2 * depth).sqrt()
    for _ in range(6):  # a hinge has curvature only as a second difference at the right scale
        step = 1.5 * spread / len(center) ** 0.5 + 1e-30
        bend = loss.value(shortfall + step) + loss.value(shortfall - step)
        curvature = objective.weights * (bend - 2 * loss.value(shortfall)).relu() / step.square()
        values, axes = eigh(((rows.T * curvature) @ rows).nan_to_num(0, 0, 0))
        lengths = (2 * depth / (1 + values.relu())).sqrt()
        spread = (rows @ axes * lengths).norm(dim=1)
    return axes, lengths
