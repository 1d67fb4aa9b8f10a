"""Where a region's middle is, and about what shape it has. None of this is a bound."""

import torch
from torch import Tensor

from drss_dl.arithmetic.spectrum import eigh
from drss_dl.screening.proof.level_set.objective import Objective
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.rows import Rows

NEWTON_STEPS = 12
SHAPE_STEPS = 6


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
    spread = longest = rows.norm(dim=1) * (2 * depth).sqrt()
    identity = torch.eye(len(center), dtype=rows.dtype, device=rows.device)
    for done in range(SHAPE_STEPS):  # a hinge's curvature is a second difference at some scale
        step = 1.5 * spread / len(center) ** 0.5 + 1e-30
        bend = loss.value(shortfall + step) + loss.value(shortfall - step)
        curvature = objective.weights * (bend - 2 * loss.value(shortfall)).relu() / step.square()
        matrix = ((rows.T * curvature) @ rows).nan_to_num(0, 0, 0)
        if done < SHAPE_STEPS - 1:  # a factor gives the spread, and spares the host a wait
            lower = torch.linalg.cholesky_ex(matrix + identity * (1 + 1e-14 * matrix.trace())).L
            whitened = torch.linalg.solve_triangular(lower.T, rows, upper=True, left=False)
            spread = (whitened.norm(dim=1) * (2 * depth).sqrt()).fmin(longest)
    values, axes = eigh(matrix)
    return axes, (2 * depth / (1 + values.relu())).sqrt()
