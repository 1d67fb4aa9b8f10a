"""The paper's rule: a ball around β whose radius is set by the worst duality gap."""

from torch import Tensor

from drss_dl.screening.anchor import Anchor
from drss_dl.screening.sphere import first_contact


def paper_radius(anchor: Anchor) -> Tensor:
    """R, such that every covered optimum is within R of the anchor's β."""
    lam = anchor.lam
    moving = anchor.shift.max_quadratic(
        anchor.nominal, lam * anchor.mismatch, anchor.scaled_rows, anchor.residual
    )
    scaled_gap = lam * (anchor.center @ anchor.mismatch) + moving
    return ((2 * scaled_gap).sqrt() * (1 + anchor.rounding) + anchor.residual_error) / lam


def paper_rule(anchor: Anchor) -> Tensor:
    """Which samples are proven to stay outside the margin."""
    return anchor.norms * paper_radius(anchor) < anchor.spare


def paper_critical_scales(anchor: Anchor) -> Tensor:
    """For each sample, a scale of the set about its centre below which the rule removes it."""
    lam, mismatch = anchor.lam, anchor.mismatch
    base, stretch = anchor.residual.norm() / lam, anchor.image.radius / lam
    squared_radius = (
        base.square() + 2 * anchor.center @ mismatch / lam,
        2 * base * stretch + 2 * anchor.shift.support(anchor.nominal, mismatch) / lam,
        stretch.square(),
    )
    spare = anchor.spare - anchor.norms * anchor.residual_error / lam
    return first_contact(spare, 0 * spare, anchor.norms, squared_radius)
