"""An anchor's problem under other weights."""

from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.svm.problem import Point, Problems


def reweighted(anchor: Anchor, weights: Tensor) -> tuple[Problems, Point]:
    """One problem for each row of weights, and the anchor as the start of each."""
    terms = anchor.lam, anchor.loss, anchor.thresholds
    start = Point(*(own.expand(len(weights), -1) for own in (anchor.beta, anchor.dual)))
    return Problems.untilted(anchor.features, anchor.signs, weights, *terms), start
