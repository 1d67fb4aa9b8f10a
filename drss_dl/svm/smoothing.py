"""A cheap first point: Newton's method on a loss that is smoothed less and less.

It only has to put most samples on their final side of the margin. The block ascent then needs one
small block, and corrects whatever this gets wrong.
"""

import torch
from torch import Tensor

from drss_dl.svm.problem import Problems
from drss_dl.svm.rows import Rows

MAX_STEPS = 20
STRIDE = 7  # the first steps see one row in so many
REACH = 5.0  # a step moves the margins near the kink by at most this many widths
NARROWING = 0.35
FAINT = 0.04  # rows with less than this share of the peak curvature stay out of the Hessian
SIFT_FROM = 2 * 10**5  # multiply-adds: a cheaper Hessian is not worth sifting the rows for


def smoothed_start(problems: Problems, band: int) -> Tensor:
    """(B, d) coefficients, from a smoothing so narrow that about `band` samples feel it."""
    features = problems.features
    beta = features.new_zeros(len(problems), features.shape[1])
    thresholds = problems.each_threshold()
    width = torch.ones_like(beta[:, :1]) * thresholds.abs().mean()
    for stride in (STRIDE, 1):
        rows, signs = Rows(features[::stride]), problems.signs[:, ::stride].contiguous()
        weights = problems.weights[:, ::stride] * stride
        signed_weights, own = signs * weights, thresholds[::stride].contiguous()
        for _ in range(MAX_STEPS):
            shortfall = torch.addcmul(own, signs, rows.times(beta), value=-1)
            dual, closeness = problems.loss.smoothed(shortfall, width)
            pull = rows.combine(dual * signed_weights).add_(problems.tilt)
            pull.addcmul_(problems.lam, beta, value=-1)
            curvature = (weights * closeness).div_(width)
            near, felt = rows, curvature
            if curvature.numel() * rows.width**2 > SIFT_FROM:
                peak = closeness.amax(0)
                which = (peak > FAINT * peak.max()).nonzero()[:, 0]
                near = Rows(rows.matrix.T.gather(1, which.expand(rows.width, -1)).T)
                felt = curvature.index_select(1, which)
            step = near.ridge_solve(felt, problems.lam, pull)
            # The root-mean-square move of the margins that feel the kink, in widths.
            move = (pull * step).sum(1, keepdim=True).div_(curvature.sum(1, keepdim=True))
            move = move.sqrt_().div_(width)
            beta = torch.addcdiv(beta, step, (move / REACH).clamp_(min=1)).nan_to_num_(0, 0, 0)
            settled = move < REACH / 2
            narrow = closeness.sum(1, keepdim=True) < band / 4
            if (settled & narrow).all():
                break
            width = torch.where(settled & ~narrow, NARROWING * width, width)
    return beta
