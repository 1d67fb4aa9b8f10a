"""Which predictions no covered shift can change: docs/proofs/optima.md."""

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import lengths
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.optima import Enclosed, Optima
from drss_dl.svm.classes import class_pairs

UNSTABLE = -1


def score_bounds(optima: Enclosed, rows: Tensor, drift: float = 0.0) -> Tensor:
    """(2, m), of the optima and of refits that were solved as accurately as "certified" demands.

    The optima that are meant may lie `drift` from those that are enclosed.
    """
    low, negated = optima.least(torch.cat([rows, -rows])).view(2, -1) - SCORE_TOLERANCE
    low, negated = low - drift * lengths(rows), negated - drift * lengths(rows)
    return torch.stack([low, -negated])


def kernel_score_bounds(optima: Optima, rows: Tensor) -> Tensor:
    """For rows that were factorised together with the anchor's, as samples of no weight."""
    own, (low, high) = optima.anchor, score_bounds(optima.enclosed(searching=True), rows)
    slack = kernel_slack(lengths(rows), own.kernel_error, own.high, own.lam, own.loss)
    return torch.stack([low - slack, high + slack])


def stable_targets(low: Tensor, high: Tensor, n_classes: int, multi_class: str) -> Tensor:
    """From (P, m) bounds: the class that each row is sure to get, or else `UNSTABLE`."""
    if n_classes == 2 or multi_class == "ovo":
        negative, positive = class_pairs(n_classes, low.device)

        def votes(for_negative: Tensor, for_positive: Tensor) -> Tensor:
            totals = low.new_zeros(n_classes, low.shape[1])
            totals.index_add_(0, negative, for_negative.to(low.dtype))
            return totals.index_add_(0, positive, for_positive.to(low.dtype))

        low, high = votes(high < 0, low > 0), votes(~(low > 0), ~(high < 0))
    certain, leader = low.max(0)
    rivals = high.scatter(0, leader[None], -torch.inf).amax(0)
    return leader.where(certain > rivals, UNSTABLE)
