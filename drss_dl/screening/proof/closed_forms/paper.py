"""The paper's rule: a ball around β whose radius is set by the worst duality gap.

It follows docs/proofs/closed-forms.md.
"""

from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.closed_forms.sphere import critical_scales
from drss_dl.screening.proof.region import Region


def paper_radius(anchor: Anchor) -> Tensor:
    """R, such that every covered optimum is within R of the anchor's β."""
    lam = anchor.lam
    moving = anchor.shift.max_quadratic(
        anchor.nominal, lam * anchor.mismatch, anchor.scaled_rows, anchor.residual
    )
    scaled_gap = lam * (anchor.center @ anchor.mismatch) + moving
    return ((2 * scaled_gap).sqrt() * (1 + anchor.rounding) + anchor.residual_error) / lam


class PaperBall(Region):
    def __init__(self, anchor: Anchor) -> None:
        self.anchor, self._radius = anchor, paper_radius(anchor)

    def body(self) -> Body:
        return Body.around(self.anchor.beta, self._radius)

    def holds(self, samples: Tensor) -> Tensor:
        return self.anchor.norms[samples] * self._radius < self.anchor.room[samples]


def paper_critical_scales(anchor: Anchor) -> Tensor:
    """For each sample, a scale of the set about its centre below which the rule removes it."""
    lam, mismatch = anchor.lam, anchor.mismatch
    base, stretch = anchor.residual.norm() / lam, anchor.image.radius / lam
    squared_radius = (
        base.square() + 2 * anchor.center @ mismatch / lam,
        2 * base * stretch + 2 * anchor.shift.support(anchor.nominal, mismatch) / lam,
        stretch.square(),
    )
    still = anchor.norms.new_zeros(())
    return critical_scales(anchor, still, still, squared_radius)
