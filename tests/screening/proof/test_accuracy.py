"""The bounds on a solver's error, beside a plain copy of docs/proofs/assurance.md."""

import numpy as np
import pytest
import torch

from drss_dl import fit_svm
from drss_dl.screening.proof.accuracy import Candidate
from drss_dl.svm.losses import get_loss
from tests.datasets import LOSSES, blobs
from tests.oracle import beta_of, signed_rows

X, Y = blobs(30, 2, separation=1)
ROWS, LAM = torch.tensor(signed_rows(X, Y)), 1.7
WEIGHTS = torch.linspace(0.5, 2, 30).double()


def near_optimum(loss, size):
    fit, random = fit_svm(X, Y, LAM, WEIGHTS, loss), np.random.default_rng(0)
    beta = torch.tensor(beta_of(fit) + size * random.normal(size=3))
    dual = fit.dual + size * torch.tensor(random.normal(size=30))
    return Candidate(ROWS, WEIGHTS, LAM, get_loss(loss), beta, dual)


@pytest.mark.parametrize("size", [1e-4, 1e-2, 0.3])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_formulas(loss, size):
    own, norms = near_optimum(loss, size), ROWS.norm(dim=1)
    t, dual = 1 - ROWS @ own.beta, own.dual
    assert torch.equal(dual, own.loss.feasible(dual))
    primal = WEIGHTS @ own.loss.value(t) + LAM / 2 * own.beta.square().sum()
    gap = primal - WEIGHTS @ (dual - own.loss.dual_curvature / 2 * dual**2)
    gap += ((WEIGHTS * dual) @ ROWS).square().sum() / (2 * LAM)
    radius = (2 * gap / LAM).sqrt()
    if loss == "hinge":
        scales, miss = WEIGHTS * dual.minimum(1 - dual) / gap.sqrt(), t
    else:
        scales, miss = WEIGHTS.sqrt() * (WEIGHTS * dual**2 > 8 * gap), t - dual / 2
    matrix = LAM * torch.eye(3).double() + (ROWS.T * scales**2) @ ROWS
    pinned = (ROWS @ matrix.inverse() * ROWS).sum(1).sqrt()
    pinned = (pinned * ((2 * gap).sqrt() + (scales * miss).norm())).minimum(norms * radius)
    overshoot, reach = WEIGHTS * 0.01, radius
    for _ in range(2):
        reach = reach + overshoot @ (own.loss.best_dual(t + norms * reach) * norms) / LAM
    found = own.gap, own.radius, own._pinned(), own._drift(overshoot)
    torch.testing.assert_close(found, (gap, radius, pinned, reach - radius), atol=0, rtol=1e-5)


ONES = 1.0, 1.0


@pytest.mark.parametrize(
    ("norms", "beta", "radius", "pinned", "offset", "drift", "proves"),
    [
        (ONES, 9, 5e-4, ONES, 0, 0, True),  # by the ball
        (ONES, 9, 5e-3, (5e-4, 5e-4), 0, 0, True),  # by the rows on the margin
        ((1, 3), 9, 5e-4, ONES, 0, 0, False),
        (ONES, 9, 5e-3, (5e-4, 2e-3), 0, 0, False),
        (ONES, 9, 5e-4, ONES, -6e-4, 0, False),
        (ONES, 9, 5e-4, ONES, 0, 6e-4, False),
        (ONES, 9, 0.1, (0, 0), 0, 0, False),  # the scores are right, but the coefficients not
        (ONES, 9, 0.05, (0, 0), 0, 0, True),
        (ONES, 0, 0.005, (0, 0), 0, 0, True),  # a β of zero has a scale too
        ((0.01, 1), 0, 0.02, (0, 0), 0, 0, False),
        (ONES, 0, 0.0099, (0, 0), 2e-4, 0, False),
        (ONES, 0, 0.0099, (0, 0), 0, 2e-4, False),
    ],
)
def test_what_is_accurate_enough(norms, beta, radius, pinned, offset, drift, proves):
    rows, ones = torch.tensor(norms).double()[:, None], torch.ones(2).double()
    own = Candidate(rows, ones, 1, get_loss("hinge"), ones[:1] * beta, ones)
    vars(own).update(
        radius=ones[0] * radius, _pinned=lambda: ones.new_tensor(pinned), _drift=lambda _: drift
    )
    assert own._proves(own.beta + offset, ones) == proves
