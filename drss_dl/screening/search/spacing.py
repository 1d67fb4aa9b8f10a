"""The length in which the searches state their guesses of margins."""

from drss_dl._support.targets import TUBE
from drss_dl.screening.proof.anchor import Anchor


def spacing(anchor: Anchor) -> float:
    """The margin, for classes. A regression has none, so there it is a typical shortfall's size."""
    if anchor.loss.name != TUBE:
        return 1.0
    return (1 - anchor.margins).abs().median().item() or 1.0
