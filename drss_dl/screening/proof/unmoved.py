"""The pairs whose optimum the shift cannot move, all checked at once: docs/proofs/pairs.md."""

from torch import Tensor

from drss_dl._support.rounding import CLEARANCE, rounding
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.proposals import finite
from drss_dl.svm.losses import Loss
from drss_dl.svm.pair_tables import PairTables


def unmoved_rule(
    tables: PairTables,
    bounds: tuple[Tensor, Tensor],
    lam: float,
    loss: Loss,
    kernel_error: float,
    mass: Tensor,
) -> Tensor:
    """The (K, n) entries that are proven, from any table of u = weight·α."""
    if loss.dual_curvature or not loss.dual_is_capped:
        return tables.idle.clone()
    norms = tables.features.norm(dim=1) * (1 + rounding(tables.features.shape[1]))
    floor = 1 + CLEARANCE + kernel_slack(norms, kernel_error, bounds[1], lam, loss)
    return least_margins(tables, bounds, lam, norms, mass) > floor


def least_margins(
    tables: PairTables, bounds: tuple[Tensor, Tensor], lam: float, norms: Tensor, mass: Tensor
) -> Tensor:
    """A lower bound on each margin over the whole shift, for the hinge."""
    (low, high), (n, d) = bounds, tables.features.shape
    allowance = rounding(2 * max(map(len, tables.layout.members)) + d)
    mass = finite(mass, len(mass), n).relu().minimum(low).masked_fill(tables.idle, 0)
    margins = tables.margins(tables.combine(mass) / lam)
    error = allowance * (norms * tables.total(mass * norms)[tables.pair] / lam + 1)
    shortfall = (1 - margins).masked_fill(tables.idle, 0)
    gaps = (high - mass) * (shortfall + error).relu() + mass * (error - shortfall).relu()
    radius = (tables.total(gaps) * (1 + allowance) / lam).sqrt()[tables.pair]
    return margins - error - norms * radius
