import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from drss_dl import InputError, Kernel, L2Ball, audit, fit_svm, load_certificate, screen_samples
from tests.datasets import LOSSES, blobs
from tests.oracle import assert_safe

GRAMS = {
    Kernel("rbf", gamma=0.2): lambda X, Z: rbf_kernel(X, Z, gamma=0.2),
    Kernel("polynomial", degree=2): lambda X, Z: polynomial_kernel(X, Z, degree=2),
}


@pytest.mark.parametrize("rule", ["paper", "sphere", "best"])
def test_a_linear_kernel_gives_the_linear_rules_mask(rule):
    X, y = blobs(200)
    linear = screen_samples(X, y, 20, L2Ball(0.5), rule=rule)
    assert linear.rate > 0
    for data, kernel in [(X @ X.T, "precomputed"), (X, Kernel("polynomial", 1, 1, 0))]:
        found = screen_samples(data, y, 20, L2Ball(0.5), rule=rule, kernel=kernel)
        assert torch.equal(found.removable, linear.removable)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kernel", GRAMS, ids=lambda kernel: kernel.name)
def test_a_kernel_certificate_survives_the_worst_weights(kernel, loss):
    X, y = blobs(70, separation=2)
    certificate = screen_samples(X, y, 1, L2Ball(0.1), loss=loss, kernel=kernel)
    assert certificate.rate > 0.05
    values, vectors = np.linalg.eigh(GRAMS[kernel](X, X))
    assert_safe(certificate, vectors * values.clip(0) ** 0.5, y)
    assert audit(certificate, X, y, targets=32).violations == 0


@pytest.mark.parametrize("kernel", GRAMS, ids=lambda kernel: kernel.name)
def test_predictions_match_an_independent_dual_solve(kernel):
    (X, y), new = blobs(50), blobs(9, seed=1)[0]
    alpha, signed = cp.Variable(50), (GRAMS[kernel](X, X) + 1) * np.outer(y, y)
    dual = cp.sum(alpha) - cp.quad_form(alpha, cp.psd_wrap(signed)) / 4
    cp.Problem(cp.Maximize(dual), [alpha >= 0, alpha <= 1]).solve(cp.CLARABEL)
    expected = (GRAMS[kernel](new, X) + 1) @ (alpha.value * y) / 2
    fit = fit_svm(X, y, 2, kernel=kernel, warm_start=fit_svm(X, y, 3, kernel=kernel))
    np.testing.assert_allclose(fit.decision_function(new), expected, atol=1e-4)


def test_the_kernel_is_saved_with_the_certificate(tmp_path):
    screen_samples(*blobs(), 1, L2Ball(0.1), rule="sphere", kernel="rbf").save(tmp_path / "file")
    assert load_certificate(tmp_path / "file").kernel == Kernel("rbf")


@pytest.mark.parametrize(
    ("X", "kernel", "message"),
    [
        (np.ones((5002, 1)), "rbf", "at most 5,000 samples"),
        (np.ones((4, 3)), "precomputed", "must be square"),
        (np.diag([1, -1, 1, 1]), "precomputed", "positive semi-definite"),
        (np.triu(np.ones((4, 4))), "precomputed", "not symmetric"),
        (np.ones((4, 3)), "rfb", "Did you mean 'rbf'"),
    ],
)
def test_bad_kernels_are_refused(X, kernel, message):
    with pytest.raises(InputError, match=message):
        screen_samples(X, np.arange(len(X)) % 2, 1, L2Ball(1), kernel=kernel)
