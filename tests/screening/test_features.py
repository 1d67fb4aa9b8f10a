import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import (
    Box,
    ConvergenceWarning,
    KnownChange,
    L2Ball,
    fit_l1_svm,
    lambda_max,
    load_certificate,
    screen_features,
)
from tests.datasets import SHIFTS, awkward_problems, blobs, shared_set, three_blobs
from tests.oracle import extreme_weights, solve_accurately


def independent_fit(X, y, lam, weights):
    """(objective, coefficients, r) by CVXPY."""
    coef, intercept, slack = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable(len(X))
    centred = X - X.mean(0)
    total = weights @ cp.square(slack) + lam * cp.norm1(coef)
    problem = cp.Problem(
        cp.Minimize(total), [slack >= 1 - cp.multiply(y, centred @ coef + intercept)]
    )
    value = solve_accurately(problem)
    return value, coef.value, np.maximum(0, 1 - y * (centred @ coef.value + intercept.value))


def assert_unused(certificate, X, y, targets=2, rounds=2):
    """Weights that raise the pull on the nearest certified columns leave them all at zero."""
    removable, nominal = certificate.removable.numpy(), certificate.nominal_weights.numpy()
    lam, rows = certificate.lam, (X - X.mean(0)) * y[:, None]
    first = independent_fit(X, y, lam, nominal)[2]
    pull = 2 * (nominal * first) @ rows
    for column in np.flatnonzero(removable)[np.argsort(-np.abs(pull[removable]))][:targets]:
        slack = first
        for _ in range(rounds):
            scores = np.sign(pull[column]) * slack * rows[:, column]
            weights = extreme_weights(certificate.shift, nominal, scores[None])[0]
            _, coef, slack = independent_fit(X, y, lam, weights)
            assert np.abs(coef * X.std(0))[removable].max() < 1e-5
            assert np.abs(2 * (weights * slack) @ rows)[removable].max() < lam * (1 + 1e-5)


@given(awkward_problems())
def test_the_solver_matches_an_independent_one(problem):
    X, y, weights, lam = problem
    expected = independent_fit(X, y, lam, weights)[0]
    assert fit_l1_svm(X, y, lam, weights).objective.item() == pytest.approx(expected, abs=1e-6)


def test_lambda_max_is_where_the_first_coefficient_appears():
    X, y = blobs(61, 100)
    top = lambda_max(X, y)
    assert fit_l1_svm(X, y, 1.001 * top).coef.count_nonzero() == 0
    assert fit_l1_svm(X, y, 0.999 * top).coef.count_nonzero() == 1
    fit = fit_l1_svm(X + 50, y, 0.01 * top)
    assert (fit.predict(X + 50) == y).all()


@pytest.mark.filterwarnings("ignore:No feature that varies")
@given(awkward_problems(), st.sampled_from(list(SHIFTS)), st.sampled_from([0.05, 0, 0.25, 3]))
@pytest.mark.slow
def test_awkward_problems_are_safe(problem, kind, size):
    X, y, weights, lam = problem
    assert_unused(screen_features(X, y, lam, SHIFTS[kind](size, y), weights), X, y)


@pytest.mark.parametrize("kind", [*SHIFTS, "known"])
def test_each_shift_removes_features_safely(kind):
    X, y = blobs(120, 30, separation=0.7)
    new_weights = np.linspace(0.8, 1.2, 120)
    shift = KnownChange(new_weights) if kind == "known" else SHIFTS[kind](0.1, y)
    best, paper = (screen_features(X, y, 40, shift, rule=rule) for rule in ("best", "paper"))
    assert 0.2 < best.rate < 1
    assert best.removable[paper.removable].all()
    assert best.paper_rate == paper.rate
    assert_unused(best, X, y)


def test_a_solver_stopped_early_stays_safe():
    X, y = blobs(120, 30, separation=0.7)
    rates = []
    for steps in range(13):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            certificate = screen_features(X, y, 60, L2Ball(0.1), max_iter=steps)
        assert_unused(certificate, X, y, targets=1, rounds=1)
        rates += [certificate.rate] if certificate.gap > 1e-6 else []
    assert max(rates) > 0


def test_vanishing_weights_are_explained():
    with pytest.warns(UserWarning, match="lose all their weight.*Box"):
        assert screen_features(*blobs(120, 30), 20, L2Ball(1.5)).rate == 0


def test_three_classes_a_file_and_the_default_device(tmp_path):
    X, y = three_blobs()
    X = torch.tensor(np.column_stack([X, blobs(90, 5, 1, separation=0)[0]]))
    with torch.device("meta"):
        screen_features(X, y, 30, Box(0.95, 1.05)).save(tmp_path / "file")
    assert load_certificate(tmp_path / "file").keep_indices.tolist() == [0, 1, 2]


@pytest.mark.shared
def test_the_reference_figures_on_sonar():
    X, y = shared_set("sonar_scale")
    certificate = screen_features(X, y, 34.7, L2Ball(0.197))
    assert certificate.lam_max == pytest.approx(67.444, abs=5e-4)
    assert certificate.n_removable >= 52
    assert certificate.paper_rate == pytest.approx(20 / 60)
    assert_unused(certificate, X, y, targets=6, rounds=3)


@pytest.mark.shared
@pytest.mark.parametrize("name", ["splice_scale", "madelon", "colon-cancer"])
def test_no_search_revives_a_feature_on_real_data(name):
    X, y = shared_set(name)
    certificate = screen_features(X, y, 0.4 * lambda_max(X, y), L2Ball(0.2))
    assert 0.5 < certificate.rate < 1
    assert_unused(certificate, X, y, targets=1, rounds=1)
