from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import ConvergenceWarning, InputError, fit_svm
from drss_dl._support import inputs, memory
from drss_dl.svm import choice, coordinate_ascent
from tests.datasets import LOSSES, awkward_problems, blobs, shared_set
from tests.oracle import Oracle, beta_of

LIBSVM_SETS = [
    *("australian", "australian_scale", "breast-cancer", "breast-cancer_scale", "colon-cancer"),
    *("heart", "heart_scale", "ionosphere_scale", "madelon", "sonar_scale", "splice"),
    *("splice_scale", "svmguide1", "w1a"),
]


def assert_optimal(X, y, lam, loss, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    fit, oracle = fit_svm(X, y, lam, weights, loss), Oracle(X, y, lam, loss)
    ours = oracle.objective(beta_of(fit), weights)
    assert 0 <= fit.gap <= 1e-9
    assert fit.objective.item() == pytest.approx(ours, rel=1e-8, abs=1e-12)
    assert ours == pytest.approx(oracle.objective(oracle.solve(weights), weights), 1e-7, 1e-10)
    return fit


@given(awkward_problems(), st.sampled_from(LOSSES))
def test_matches_an_independent_solver(problem, loss):
    X, y, weights, lam = problem
    assert_optimal(X, y, lam, loss, weights)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("shape", "scales", "lam"),
    [
        pytest.param((150, 4), [1e4, 1, 1e-3, 300], 1.0, id="unscaled"),
        pytest.param((150, 4), 1, 1e-7, id="tiny lambda"),
        pytest.param((15, 200), 1, 30.0, id="more columns than rows"),
        pytest.param((150, 4), [1, 0, 1, 0], 1.0, id="zero columns"),
        pytest.param((4000, 3), 1, 1.0, id="several blocks"),
        pytest.param((750, 130), 1, 1.0, id="wide blocks"),
    ],
)
def test_converges_on_hard_data(shape, scales, lam, loss):
    X, y = blobs(*shape, separation=1.0)
    assert assert_optimal(X * scales, y, lam, loss).coef.abs().max() > 0


@pytest.mark.shared
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", LIBSVM_SETS)
def test_matches_an_independent_solver_on_libsvm_sets(name, loss):
    assert_optimal(*shared_set(name), 1.0, loss)


@pytest.mark.parametrize("budget", [memory.BATCH_BYTES, 50_000])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_batch_equals_single_solves(loss, budget, monkeypatch):
    monkeypatch.setattr(memory, "BATCH_BYTES", budget)
    X, y = blobs(900)
    weights, lams = np.random.default_rng(0).uniform(0, 2, (4, 900)), [0.1, 1, 10, 1000]
    by_weights, by_lam = fit_svm(X, y, 2.0, weights, loss), fit_svm(X, y, lams, loss=loss)
    assert by_weights.coef.shape == by_lam.coef.shape == (4, 3)
    for b in range(4):
        alone = fit_svm(X, y, 2.0, weights[b], loss), fit_svm(X, y, lams[b], loss=loss)
        np.testing.assert_allclose(beta_of(by_weights)[b], beta_of(alone[0]), atol=1e-6)
        np.testing.assert_allclose(beta_of(by_lam)[b], beta_of(alone[1]), atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("spread", [0.05, 3])
def test_reweightings_that_share_a_first_block_equal_single_solves(loss, spread):
    X, y = blobs(1500, 4)
    weights = (1 + spread * np.random.default_rng(0).normal(size=(60, 1500))).clip(0)
    weights[:, ::9] = 0
    batch = fit_svm(X, y, 1.0, weights, loss)
    for number in (0, 31, 59):
        single = fit_svm(X, y, 1.0, weights[number], loss)
        torch.testing.assert_close(batch.coef[number], single.coef, rtol=1e-5, atol=1e-5)
        torch.testing.assert_close(batch.objective[number], single.objective)
    assert not batch.dual.is_inference()


def test_a_warm_start_at_the_optimum_needs_no_step():
    X, y = blobs()
    fit = fit_svm(X, y, 1.0)
    assert torch.equal(fit_svm(X, y, 1.0, warm_start=fit, max_iter=0).coef, fit.coef)
    moved = fit_svm(X, y, 3.0, warm_start=fit)
    np.testing.assert_allclose(beta_of(moved), beta_of(fit_svm(X, y, 3.0)), atol=1e-6)


def test_an_early_stop_warns_and_reports_a_true_gap():
    X, y = blobs()
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        rough = fit_svm(X, y, 1.0, max_iter=2)
    assert 0 < rough.objective - fit_svm(X, y, 1.0).objective <= rough.gap * rough.objective


def test_labels_are_any_values_and_the_greater_is_positive():
    X, y = blobs()
    fit = fit_svm(scipy.sparse.csr_matrix(X), np.where(y > 0, "dog", "cat"))
    assert fit.classes == ("cat", "dog")
    assert torch.equal(fit.coef, fit_svm(torch.tensor(X), y + 3).coef)
    assert ((fit.decision_function(X).numpy() > 0) == (y > 0)).mean() > 0.9


def test_a_device_without_float64_falls_back_and_says_so(monkeypatch):
    X, y = blobs()
    monkeypatch.setattr(inputs, "working_device", lambda home: torch.device("cpu", 0))
    with pytest.warns(UserWarning, match="no float64, so this runs on the CPU"):
        assert fit_svm(torch.tensor(X), y).gap <= 1e-9


@pytest.mark.cuda
def test_cuda_gives_the_cpu_solution():
    X, y = blobs(3000)
    fit = fit_svm(torch.tensor(X, device="cuda"), y)
    assert fit.coef.is_cuda
    np.testing.assert_allclose(beta_of(fit), beta_of(fit_svm(X, y)), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": [[0, 1], [np.nan, 1], [2, 2]]}, "nan at row 1, column 0"),
        ({"X": [[0, 1], [1, 1], [2, np.inf]]}, "inf at row 2, column 1"),
        ({"X": [1, 2, 3]}, "one row a sample"),
        ({"X": [["a"], ["b"], ["c"]]}, "not an array of numbers"),
        ({"X": scipy.sparse.csr_matrix((3, 10**9))}, "The limit is 1 GiB"),
        ({"y": [1, 1, 1]}, "single class"),
        ({"y": [1, 0]}, "3 rows but y has 2"),
        ({"y": [1, np.nan, 0]}, "position 1"),
        ({"sample_weight": [1, -1, 1]}, "negative at position 1"),
        ({"sample_weight": [1, 1]}, "X has 3 rows"),
        ({"sample_weight": np.ones((2, 3)), "lam": [1, 2, 3]}, "3 values but"),
        ({"lam": 0}, "above 0"),
        ({"loss": "hnge"}, "Did you mean 'hinge'"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        fit_svm(**{"X": [[0, 1], [1, 1], [2, 2]], "y": [0, 1, 1]} | change)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("n", "d"), [(1100, 140), (2500, 4)])
@pytest.mark.parametrize("scale", [1, 300])
def test_large_problems_converge_from_either_cheap_start(n, d, scale, loss):
    X, y = blobs(n, d)
    weights = np.tile([1, 0, 2.5, 1, 1], n // 5)
    with torch.device("meta"):
        fit = fit_svm(X * scale, y, [0.1, 30], weights, loss)
    oracle = Oracle(X * scale, y, 30, loss)
    rows, mass = oracle.rows, weights * fit.dual[1].numpy()
    damping = (loss != "hinge") * mass @ fit.dual[1].numpy() / 4
    lower_bound = mass.sum() - damping - np.sum((mass @ rows) ** 2) / 60
    assert oracle.objective(beta_of(fit)[1], weights) == pytest.approx(lower_bound, rel=1e-8)


@pytest.mark.parametrize(
    ("n", "d", "sweeps"),
    [(3500, 128, True), (250, 1024, True), (3500, 60, False), (99, 300, False)],
)
def test_coordinate_ascent_takes_the_wide_problems_that_repay_loading_it(n, d, sweeps):
    X, y = blobs(n, d)
    with patch.object(coordinate_ascent, "ascend", wraps=coordinate_ascent.ascend) as ascend:
        assert fit_svm(X / d**0.5, y, 1).gap <= 1e-9
    assert ascend.called == sweeps


@pytest.mark.parametrize("seed", range(6))
def test_repeated_wide_rows_share_their_dual_variable(seed):
    X, y = blobs(400, 300, seed)
    dual = fit_svm(np.tile(X, (3, 1)) / 17, np.tile(y, 3), 1).dual.view(3, -1)
    assert ((dual > 0.01) & (dual < 0.99)).sum() > 100
    torch.testing.assert_close(dual[1:], dual[:-1], rtol=0, atol=1e-4)


def test_distinct_wide_rows_need_no_round_to_share_their_dual_variable(monkeypatch):
    X, y = blobs(1200, 300)
    monkeypatch.delattr("drss_dl.svm.block_ascent.shared_round")
    assert fit_svm(X / np.linalg.norm(X, axis=1, keepdims=True), y, 1).gap <= 1e-9


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("passes", [600, 1])
def test_coordinate_ascent_ends_where_the_block_ascent_does(loss, passes, monkeypatch):
    """With one pass it gives up, and hands its point over."""
    (X, y), weights = blobs(400, 300), np.arange(800).reshape(2, 400) % 3
    expected = fit_svm(X / 17, y, [0.1, 3], weights, loss, tol=1e-11)
    monkeypatch.setattr(choice, "SWEEP_WORK", 0)
    monkeypatch.setattr(coordinate_ascent, "MAX_PASSES", passes)
    if passes > 1:
        monkeypatch.delattr("drss_dl.svm.block_ascent.maximise")
    for start in (None, fit_svm(X / 17, y, 1, loss=loss)):
        found = fit_svm(X / 17, y, [0.1, 3], weights, loss, warm_start=start, tol=1e-11)
        torch.testing.assert_close(found.coef, expected.coef, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("seed", "loss"), [(677, "hinge"), (783, "squared_hinge")])
def test_weights_on_which_mehrotras_step_goes_round_in_a_cycle(seed, loss):
    random, y = np.random.default_rng(seed), np.arange(30) % 2
    X = random.normal(size=(30, 4))
    X[:, 0] += 4 * (2 * y - 1)
    weights = 10 ** random.uniform(-2, 3, 30)
    expected = Oracle(X, y, 0.3, loss).solve(weights)
    np.testing.assert_allclose(beta_of(fit_svm(X, y, 0.3, weights, loss=loss)), expected, atol=1e-5)
