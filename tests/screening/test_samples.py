import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import ConvergenceWarning, InputError, L2Ball, screen_samples
from tests.datasets import LOSSES, awkward_problems, blobs
from tests.oracle import assert_safe


@given(awkward_problems(), st.sampled_from(LOSSES), st.sampled_from([0.05, 0, 0.5, 3]))
def test_awkward_problems_are_safe(problem, loss, radius):
    X, y, weights, lam = problem
    assert_safe(screen_samples(X, y, lam, L2Ball(radius), weights, loss), X, y)


@pytest.mark.parametrize("rule", ["paper", "sphere", "best"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_solver_stopped_early_stays_safe(loss, rule):
    X, y = blobs()
    rates = []
    for steps in (0, 1, 2, 3, 5, 50):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            certificate = screen_samples(X, y, 20, L2Ball(0.5), None, loss, rule, max_iter=steps)
        assert_safe(certificate, X, y, targets=1, draws=1)
        rates += [certificate.rate] if certificate.gap > 1e-6 else []
    assert max(rates) > 0


def test_no_tensor_is_made_on_the_default_device():
    X, y = map(torch.tensor, blobs(900))
    expected = screen_samples(X, y, 50, L2Ball(0.5))
    with torch.device("meta"):
        found = screen_samples(X, y, 50, L2Ball(0.5))
    assert expected.rate > 0
    assert torch.equal(found.removable, expected.removable)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": -1}, "lam must be a finite number above 0"),
        ({"shift": 1.1}, "such as L2Ball"),
        ({"rule": "spere"}, "Did you mean 'sphere'"),
    ],
)
def test_bad_settings_name_their_cause(change, message):
    with pytest.raises(InputError, match=message):
        screen_samples(*blobs(), **{"lam": 1, "shift": L2Ball(1)} | change)
