"""The feature rule: docs/proofs/features.md."""

from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, TINY, rounding
from drss_dl.screening.proof.proposals import finite
from drss_dl.shifts import Shift

Proposal = tuple[Tensor, Tensor, Tensor]  # any β, intercept and u


def feature_rule(
    rows: Tensor, signs: Tensor, nominal: Tensor, shift: Shift, lam: float, proposal: Proposal
) -> Tensor:
    """Which columns of the signed `rows` are never used."""
    return greatest_pull(rows, signs, nominal, shift, lam, proposal) < lam * (1 - CLEARANCE)


def greatest_pull(
    rows: Tensor, signs: Tensor, nominal: Tensor, shift: Shift, lam: float, proposal: Proposal
) -> Tensor:
    """An upper bound on each |A_j·u| at every covered optimum."""
    (n, d), columns, allowance = rows.shape, rows.T, 4 * rounding(sum(rows.shape))
    center, (low, high) = shift.center(nominal), shift.bounds(nominal)
    coef, intercept, mass = finite(proposal[0], d), finite(proposal[1]), finite(proposal[2], n)
    error = rounding(d) * (rows.abs() @ coef.abs() + intercept.abs() + 1)
    slack = (1 - rows @ coef - signs * intercept + error).relu()
    steady = low > TINY**0.5  # the others count as weights that may vanish
    mass = feasible(mass.relu() * (steady & (slack > 0)), rows, signs, lam)

    def greatest(scores: Tensor) -> Tensor:
        return scores @ center + shift.support(nominal, scores)

    # Σ (2wr − u)²/(4w), apart for the samples whose weight may vanish, where it is Σ wr².
    scale = low.rsqrt().where(steady, 0)
    offset = (center * slack - mass / 2).abs() + allowance * (high * slack + mass)
    spread = shift.max_norm(nominal, scale * slack) + (scale * offset).norm()
    penalty = lam * coef.abs().sum()
    fixed_gap = penalty + mass @ (slack - 1) + allowance * (penalty + mass @ (slack + 1))
    squared = spread.square() + greatest(~steady * slack.square()) + 2 * fixed_gap.relu()
    middle = (columns @ (mass / 2 + center * slack)).abs() + shift.support(nominal, columns * slack)
    pull = middle + (squared * greatest(columns.square())).sqrt()
    return pull * (1 + allowance) + allowance * (columns.abs() @ (mass + high * slack))


def feasible(mass: Tensor, rows: Tensor, signs: Tensor, lam: float) -> Tensor:
    """Shrink u ≥ 0 until y·u = 0, up to a relative rounding, and every |A_j·u| ≤ λ."""
    positive, negative = mass[signs > 0].sum(), mass[signs < 0].sum()
    mass = mass * (positive.minimum(negative) / positive.where(signs > 0, negative)).nan_to_num(0)
    pull = (mass @ rows).abs() + 2 * rounding(sum(rows.shape)) * (mass @ rows.abs())
    return mass * (lam / pull.max()).clamp(max=1)
