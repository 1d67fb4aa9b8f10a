"""Inputs at the edges of the guarantee: aliases, wide ranges, zeros and extreme scales."""

import warnings

import numpy as np
import pytest
import torch

from drss_dl import (
    Box,
    ConvergenceWarning,
    DRSSCallback,
    GroupShift,
    InputError,
    Kernel,
    KnownChange,
    L2Ball,
    Screener,
    fit_svm,
    keep,
    refit,
    screen_features,
    screen_samples,
)
from tests.datasets import LOSSES, SHIFTS, blobs
from tests.oracle import Oracle, assert_safe, beta_of


@pytest.mark.parametrize("kernel", [None, "rbf"])
def test_data_changed_after_the_solve_gets_no_certificate(kernel):
    X, y = map(torch.tensor, blobs(60))
    original, screener = X.clone(), Screener(X, y, 1, kernel=kernel)
    X.neg_()
    certificate = screener.certify(Box(0.9, 1.1), "sphere")
    certificate.verify(original, y)
    with pytest.raises(InputError, match="fingerprint"):
        keep(certificate, X, y)


def test_no_result_shares_memory_with_an_input_or_another_result():
    X, y = map(torch.tensor, blobs(60))
    weights, ends, shift = torch.ones(60).double(), torch.ones(2).double(), Box(0.9, 1.1)
    screener = Screener(X, y, 20, weights)
    certificate = screener.certify(shift, "sphere")
    kept = keep(certificate, X, y)
    owners = [
        *(screener, screener.task.samples, screener.certify(shift, "sphere"), certificate),
        *(kept, kept.model, refit(kept, weights), fit_svm(X, y, 1, weights, kernel="rbf")),
        *(
            screen_features(X, y, 20, shift, weights),
            KnownChange(weights),
            GroupShift(y, ends, ends),
        ),
    ]
    tensors = [X, y, weights, ends, *screener.fit]
    tensors += [v for owner in owners for v in vars(owner).values() if isinstance(v, torch.Tensor)]
    tensors.append(DRSSCallback(1, shift, "fc", sample_weight=weights).terms["sample_weight"])
    tensors = [tensor for tensor in tensors if tensor.numel()]
    assert len({tensor.untyped_storage().data_ptr() for tensor in tensors}) == len(tensors)


@pytest.mark.parametrize("make", [lambda y: Box(1, 1e9), lambda y: GroupShift(y, 1, 1e12)])
def test_each_end_of_a_range_has_its_own_tolerance(make):
    X, y = blobs(100, separation=4)
    shift, nominal = make(y), torch.ones(100).double()
    assert shift.why_outside(nominal, nominal * (1 - 1e-12)) is None
    kept = keep(screen_samples(X, y, 1, shift, rule="sphere"), X, y)
    assert "0.99 outside" in kept.shift.why_outside(
        kept.nominal_weights, kept.nominal_weights / 100
    )


@pytest.mark.parametrize("lam", [1, 0.01])
@pytest.mark.parametrize("low", [0, [0, 1]])
def test_a_class_may_vanish(lam, low):
    X, y = blobs(200, 5, separation=3)
    assert_safe(screen_samples(X, y, lam, GroupShift(y, low, 2), advice=False), X, y)


@pytest.mark.parametrize("share", [0, 0.01, 0.5])
def test_a_warm_start_with_few_weights_left(share):
    X, y = blobs(400, 5, separation=3)
    weights = (np.arange(400) < 400 * share) * np.array([[1.0], [y[0] > 0], [0.0]]) * (y < 0)
    fit = fit_svm(X, y, 0.01, weights, warm_start=fit_svm(X, y, 0.01))
    np.testing.assert_allclose(beta_of(fit)[0], Oracle(X, y, 0.01).solve(weights[0]), atol=1e-5)


@pytest.mark.parametrize("screen", [screen_samples, screen_features])
@pytest.mark.parametrize(
    ("size", "lam", "weight", "shift", "message"),
    [
        (1, 1e-165, 1e-165, Box(0.1, 1.9), "lam is 1e-165, outside"),
        (1, 1e40, 1e40, Box(0.1, 1.9), r"lam is 1e\+40, outside"),
        (1e40, 1, 1, Box(0.1, 1.9), "features reach"),
        (1, 1, 1, L2Ball(1e200), "weights reach"),
    ],
)
def test_scales_at_which_rounding_is_not_accounted_for_are_refused(
    screen, size, lam, weight, shift, message
):
    X, y = blobs()
    with pytest.raises(InputError, match=message):
        screen(size * X, y, lam, shift, np.full(80, weight))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["box", "classes"])
@pytest.mark.parametrize("scale", [2.0**-96, 2.0**96])
def test_the_ends_of_the_range_remove_only_what_the_plain_scale_can(scale, kind, loss):
    X, y = blobs(100)
    weights, shift = np.where(np.arange(100) % 9, 1, 1e-200), SHIFTS[kind](0.3, y)
    found = screen_samples(X, y, scale, shift, scale * weights, loss, effort=0.3, advice=False)
    plain = Screener(X, y, 1, weights, loss).certify(shift, "sphere")
    assert found.rate > 0.2
    object.__setattr__(plain, "removable", found.removable)
    assert_safe(plain, X, y)


def test_a_kernels_model_is_right_when_the_shift_leaves_out_the_nominal_weights():
    (X, y), kernel = blobs(80, 2), Kernel("rbf", gamma=0.2)
    certificate = screen_samples(X, y, 5, Box(2, 2.1), kernel=kernel)
    assert (certificate.removable & (certificate.margins < 1)).any()
    expected = fit_svm(X, y, 5, kernel=kernel).decision_function(X)
    torch.testing.assert_close(keep(certificate, X, y).model.decision_function(X), expected)


def test_a_screener_refuses_a_mistyped_rule():
    with pytest.raises(InputError, match="Did you mean 'best'"):
        Screener(*blobs(), 1).certify(Box(0.8, 1.2), "Best")


@pytest.mark.parametrize("lam", [1e-3, 1e-6, 1e-9, 1e-12])
def test_coefficients_that_only_a_tiny_penalty_decides_are_right_or_warned_about(lam):
    """The clashing rows make the loss large, and the penalty alone sets the coefficient to 1/2."""
    X, y = np.array([0.0] * 200 + [2, -2, 5])[:, None], [1, -1] * 101 + [1]
    with warnings.catch_warnings(record=True, action="always") as seen:
        coef = fit_svm(X, y, lam).coef.item()
    warned = any(issubclass(warning.category, ConvergenceWarning) for warning in seen)
    assert coef == pytest.approx(0.5, rel=0.01) or (warned and lam < 1e-7)
