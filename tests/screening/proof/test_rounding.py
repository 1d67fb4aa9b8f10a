"""The allowances for rounding, held to exact rational arithmetic on inputs that cancel badly."""

from fractions import Fraction

import numpy as np
import pytest
import torch

from drss_dl import Box
from drss_dl.arithmetic.rounding import lengths, raised, rounding, shortfall_errors
from drss_dl.screening.proof.accuracy import Candidate
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.group.vertices import Vertices
from drss_dl.screening.proof.guard import build_fence
from drss_dl.screening.proof.level_set.objective import Objective
from drss_dl.svm.losses import get_loss

N, D, LAM = 40, 6, 1e-3
pytestmark = pytest.mark.parametrize("seed", range(6))
exact = np.vectorize(Fraction, otypes=[object])


def q(tensor):
    return exact(tensor.numpy())


def cancelling(seed, scale=1e9):
    """Long rows whose margins are about 1, and dual variables whose pull is about nothing."""
    random = np.random.default_rng(seed)
    beta, half = random.normal(size=D), scale * random.normal(size=(N // 2, D))
    rows = np.vstack([half, -half])
    rows += (random.normal(1, 1e-7, N) - rows @ beta)[:, None] * beta / (beta @ beta)
    return map(torch.tensor, (rows, beta, np.tile(random.uniform(size=N // 2), 2)))


def anchor_of(seed, loss="hinge"):
    rows, beta, dual = cancelling(seed)
    ones = torch.ones(N).double()
    return Anchor(rows, ones, ones, Box(1, 1), LAM, get_loss(loss), beta, dual)


def mismatch(loss, shortfall, dual):
    value = np.maximum(shortfall, 0) ** (2 if loss.dual_curvature else 1)
    return value - dual * shortfall + Fraction(loss.dual_curvature) / 2 * dual**2


def test_sums_and_lengths(seed):
    rows, beta, _ = cancelling(seed)
    assert (q(lengths(rows)) ** 2 >= (q(rows) ** 2).sum(1)).all()
    assert (q(raised(rows.abs().sum(0), N)) >= abs(q(rows)).sum(0)).all()
    for own in (rows, rows * 1e-20):
        errors = abs(q(1 - own @ beta) - (1 - q(own) @ q(beta)))
        assert errors.any()
        assert (errors <= q(shortfall_errors(own, beta))).all()


def test_shortfall_errors_do_not_depend_on_how_the_rows_are_cut(seed, monkeypatch):
    rows, beta, _ = cancelling(seed)
    betas = torch.stack([beta, -3 * beta.flip(0)])
    expected = rounding(rows.shape[1]) * (betas.abs() @ rows.abs().T + 1)
    monkeypatch.setattr("drss_dl.arithmetic.rounding.CHUNK_BYTES", 7 * 8 * rows.shape[1])
    torch.testing.assert_close(shortfall_errors(rows, betas), expected, rtol=1e-12, atol=0)
    torch.testing.assert_close(shortfall_errors(rows, beta), expected[0], rtol=1e-12, atol=0)


def test_a_long_sum_whose_roundings_all_go_one_way(seed):
    terms = [1.0] + [2.0**-53] * (1000 + seed)
    total = float(np.cumsum(terms)[-1])
    assert 0 < sum(map(Fraction, terms)) - Fraction(total) <= rounding(len(terms)) * total


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_an_anchor(seed, loss):
    own = anchor_of(seed, loss)
    margins, dual = q(own.rows) @ q(own.beta), q(own.dual)
    assert (q(own.spare) <= margins - q(own.floor)).all()
    assert (q(own.room) <= q(own.side) * margins - q(own.level)).all()
    assert (q(own.mismatch) >= mismatch(own.loss, 1 - margins, dual)).all()
    error = dual @ q(own.rows) - Fraction(LAM) * q(own.beta) - q(own.residual)
    assert 0 < error @ error <= q(own.residual_error) ** 2


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_a_refits_gap_and_a_vertex(seed, loss):
    own, lam = anchor_of(seed, loss), Fraction(LAM)
    rows, beta, dual = q(own.rows), q(own.beta), q(own.dual)
    residual, pull, shortfall = dual @ rows - lam * beta, dual @ rows, 1 - rows @ beta
    gap = mismatch(own.loss, shortfall, dual).sum() + residual @ residual / (2 * lam)
    assert gap <= q(Candidate(own.rows, own.nominal, LAM, own.loss, own.beta, own.dual).gap)
    (vertices := Vertices(own, own.nominal[None])).add([(1.0,)], own.beta[None], own.dual[None])
    solved = vertices.solved
    assert (
        q(solved.losses).sum() * (1 + Fraction(own.rounding))
        >= mismatch(own.loss, shortfall, 0).sum()
    )
    gain = dual.sum() - Fraction(own.loss.dual_curvature) / 2 * dual @ dual
    assert q(solved.dual_value)[0] <= gain - pull @ pull / (2 * lam)
    error = pull / lam - q(solved.dual_beta)[0]
    assert error @ error <= q(solved.dual_beta_error)[0] ** 2


def test_a_body_and_a_fence(seed):
    rows, beta, _ = cancelling(seed)
    assert (q(Body.around(beta).least(rows)) <= q(rows) @ q(beta)).all()
    box = Body.around(0 * beta, edges=beta[None])
    assert (q(box.least(rows)) <= -abs(q(rows) @ q(beta))).all()
    rooms = build_fence(rows, 2 * beta, torch.eye(D))[2]
    assert (q(rooms) <= 2 * q(rows) @ q(beta) - 1).all()


def test_a_level_sets_ball(seed):
    rows, beta, dual = cancelling(seed)
    thresholds, ones = 1e9 * torch.cat([dual[: N // 2], -dual[: N // 2]]), torch.ones(N).double()
    own = Objective(rows, thresholds, ones, beta, beta.new_zeros(()), get_loss("hinge"), rows[:D])
    (center,), (radius,) = own.balls(dual[None])
    true = q(dual) @ q(rows) + q(beta)
    off = Fraction(float((true - q(center)) @ (true - q(center))) ** 0.5)
    assert (q(radius) - off) ** 2 >= true @ true - 2 * q(dual) @ q(thresholds)
