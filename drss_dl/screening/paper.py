"""The paper's rule: a ball around β whose radius is set by the worst duality gap."""

from torch import Tensor

from drss_dl.screening.anchor import Anchor


def paper_radius(anchor: Anchor) -> Tensor:
    """R, such that every covered optimum is within R of the anchor's β."""
    lam = anchor.lam
    moving = anchor.shift.max_quadratic(
        anchor.nominal, lam * anchor.mismatch, anchor.scaled_rows, anchor.residual
    )
    scaled_gap = lam * (anchor.center @ anchor.mismatch) + moving
    return ((2 * scaled_gap).sqrt() * (1 + anchor.rounding) + anchor.residual_error) / lam


def paper_margins(anchor: Anchor) -> Tensor:
    """A lower bound on each sample's margin, at every covered optimum."""
    return anchor.margins - anchor.margin_error - anchor.norms * paper_radius(anchor)
