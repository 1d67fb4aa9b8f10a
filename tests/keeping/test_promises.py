"""A covered refit never fails, and a kept set's own model is the one that was proven."""

import numpy as np
import pytest
import torch

from drss_dl import Box, GroupShift, fit_svm, keep, refit, screen_samples
from tests.datasets import blobs
from tests.oracle import Oracle, beta_of

QUIET = {"advice": False, "progress": False}


@pytest.mark.parametrize("seed", range(3))
def test_a_kernels_model_leans_only_on_kept_samples(seed):
    X, y = blobs(150, 2, seed, separation=1)
    terms = {"kernel": "rbf", "tol": 1e-5, "rule": "sphere"}
    certificate = screen_samples(X, y, 1, GroupShift(y, 4, 4), **terms, **QUIET)
    model, full = keep(certificate, X, y).model, fit_svm(X, y, 1, kernel="rbf", tol=1e-13)
    assert (certificate.rate > 0, model.assurance) == (True, "certified")
    assert (model.decision_function(X) - full.decision_function(X)).abs().max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_an_overlapping_group_may_vanish(seed):
    (X, y), random = blobs(100, 20, seed, separation=3), np.random.default_rng(seed)
    memberships = np.eye(4)[random.integers(0, 4, (2, 100))].mean(0)
    shift = GroupShift(memberships, [0, 0.8, 0.8, 0.8], 1.25)
    kept = keep(screen_samples(X, y, 30, shift, rule="sphere", **QUIET), X, y)
    for factors in np.c_[np.zeros(5), random.uniform(0.8, 1.25, (5, 3))]:
        assert refit(kept, group_factors=dict(enumerate(factors))).assurance == "certified"
        assert refit(kept, memberships @ factors).assurance == "certified"


@pytest.mark.parametrize("seed", range(12))
def test_the_solver_converges_on_very_uneven_classes(seed):
    y, lam = (np.arange(300) % 3 == 0) * 1, [1, 0.1][seed % 2]
    X = np.random.default_rng(seed).normal(size=(300, 9)) / np.arange(1, 10) ** 0.5 + 1
    X[:, :2] += 2.5 * y[:, None]
    weights, oracle = np.where(y == 1, 100, 0.01), Oracle(X, y, lam)
    found = beta_of(fit_svm(X, y, lam, weights))
    assert np.abs(oracle.rows @ (found - oracle.solve(weights))).max() < 1e-3


FORMS = {
    "object": lambda X: X.astype(object),
    "long double": lambda X: X.astype(np.longdouble),
    "sparse tensor": lambda X: torch.tensor(X).to_sparse(),
    "transposed column": lambda X: torch.tensor(X[:, 0]).reshape(1, -1).T,
    "lists": lambda X: X.tolist(),
    "whole numbers": lambda X: (1000 * X).astype(np.int32),
}


@pytest.mark.parametrize("form", FORMS)
def test_whatever_is_screened_serves_as_its_archive(form):
    X, y = blobs(200, 2, separation=2.5)
    rows, lam = FORMS[form](X), 1e6 if form == "whole numbers" else 1
    kept = keep(screen_samples(rows, y, lam, Box(0.99, 1.01), effort=0.05, **QUIET), rows, y)
    model = refit(kept, lam=1000 * lam, archive=(rows, y))
    assert model.n_fetched > 0
    torch.testing.assert_close(model.coef, fit_svm(rows, y, 1000 * lam).coef, atol=1e-6, rtol=0)


def test_weights_by_id_reach_the_deleted_samples():
    (X, y), ids = blobs(200, separation=1.2), [f"s{row}" for row in range(200)]
    certificate = screen_samples(X, y, 1, GroupShift(y, 0.9, 1.1), effort=0.2, **QUIET)
    erased = certificate.margins.argsort()[: 210 - certificate.n_removable].numpy()
    weights = np.ones(200)
    weights[erased] = 0
    model = refit(keep(certificate, X, y, ids), {ids[row]: 0 for row in erased}, archive=(X, y))
    np.testing.assert_allclose(beta_of(model), Oracle(X, y, 1).solve(weights), atol=1e-4)


def test_prices_are_no_labels():
    X, _ = blobs(60)
    with pytest.warns(UserWarning, match="look like measurements"):
        fit_svm(X, X[:, 0], 1)
