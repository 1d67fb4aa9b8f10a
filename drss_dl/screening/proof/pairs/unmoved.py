"""The pairs whose optimum the shift cannot move, all checked at once: docs/proofs/pairs.md."""

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, lengths, rounding
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.proposals import finite
from drss_dl.svm.losses import Loss
from drss_dl.svm.pair_tables import PairTables


def unmoved_sides(
    tables: PairTables,
    bounds: tuple[Tensor, Tensor],
    lam: float,
    loss: Loss,
    kernel_error: float,
    mass: Tensor,
) -> Tensor:
    """(K, n): 1 where a sample stays outside, −1 inside, or else 0, from any u = weight·α."""
    if loss.dual_curvature or not loss.dual_is_capped:
        return torch.zeros_like(tables.idle, dtype=torch.int8)
    norms = lengths(tables.features)
    margins, reach = margins_and_reach(tables, bounds, lam, norms, mass)
    reach = reach + CLEARANCE + kernel_slack(norms, kernel_error, bounds[1], lam, loss)
    return (margins - reach > 1).to(torch.int8) - (margins + reach < 1).to(torch.int8)


def margins_and_reach(
    tables: PairTables, bounds: tuple[Tensor, Tensor], lam: float, norms: Tensor, mass: Tensor
) -> tuple[Tensor, Tensor]:
    """For the hinge, a pair's optima lie in a ball: its margins, and how far each may be off."""
    (low, high), (n, d) = bounds, tables.features.shape
    allowance = rounding(2 * max(map(len, tables.layout.members)) + d)
    mass = finite(mass, len(mass), n).relu().minimum(low).masked_fill(tables.idle, 0)
    margins = tables.margins(tables.combine(mass) / lam)
    error = allowance * (norms * tables.total(mass * norms)[tables.pair] / lam + 1)
    shortfall = (1 - margins).masked_fill(tables.idle, 0)
    gaps = (high - mass) * (shortfall + error).relu() + mass * (error - shortfall).relu()
    radius = (tables.total(gaps) * (1 + allowance) / lam).sqrt()[tables.pair]
    return margins, error + norms * radius
