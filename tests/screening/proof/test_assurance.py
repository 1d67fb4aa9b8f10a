"""The bounds on a solver's error, against an independent solver, from good and bad points."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE, Candidate
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.losses import get_loss
from drss_dl.svm.problem import Problems
from tests.datasets import LOSSES, awkward_problems, blobs
from tests.oracle import Oracle


def candidate(oracle, weights, loss, noise=0.0, seed=0):
    rows, weights, loss = torch.tensor(oracle.rows), torch.tensor(weights), get_loss(loss)
    found = solve(Problems.untilted(rows, torch.ones_like(weights), weights, oracle.lam, loss))
    random = np.random.default_rng(seed)
    beta, dual = (
        part[0] + noise * torch.tensor(random.normal(size=part.shape[1])) for part in found.point
    )
    return Candidate(rows, weights, oracle.lam, loss, beta, dual)


@given(awkward_problems(), st.sampled_from(LOSSES), st.sampled_from([1e-4, 1e-2, 1, 1e-6]))
def test_each_bound_holds_at_any_point(problem, loss, noise):
    X, y, weights, lam = problem
    oracle = Oracle(X, y, lam, loss)
    own, optimum = candidate(oracle, weights, loss, noise), oracle.solve(weights)
    error = own.beta.numpy() - optimum
    excess = oracle.objective(own.beta.numpy(), weights) - oracle.objective(optimum, weights)
    assert excess <= own.gap + 1e-9
    assert np.linalg.norm(error) <= own.radius + 1e-5
    assert (np.abs(oracle.rows @ error) <= own._pinned().numpy() + 1e-5).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_the_verdict_follows_the_reported_model_and_the_overshoot(loss):
    X, y = blobs(40)
    oracle, weights = Oracle(X, y, 1, loss), np.ones(40)
    own = candidate(oracle, weights, loss)
    assert own.is_accurate(own.beta, torch.full([40], 1e-9).double())
    assert not own.is_accurate(own.beta + torch.tensor([0, 0, 0, 1.1 * SCORE_TOLERANCE]))
    assert not own.is_accurate(own.beta * torch.nan)
    overshoot = np.where(y > 0, 0.1, 0)
    moved = np.linalg.norm(oracle.solve(weights + overshoot) - oracle.solve(weights))
    assert 2 * moved <= own._drift(torch.tensor(overshoot))
    assert not own.is_accurate(own.beta, torch.tensor(overshoot))


def test_an_error_that_no_fitted_row_shows_still_counts():
    X, y = blobs(40)
    X[:, 2] = 0
    own = candidate(Oracle(X, y, 1), np.ones(40), "hinge")
    assert not own.is_accurate(own.beta + torch.tensor([0, 0, 0.1, 0]))
