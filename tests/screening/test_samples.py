import warnings

import numpy as np
import pytest
import torch

from drss_dl import Box, ConvergenceWarning, InputError, KnownChange, L2Ball, audit, screen_samples
from tests.datasets import LOSSES, SHIFTS, blobs, three_blobs
from tests.oracle import assert_safe


@pytest.mark.parametrize("rule", ["paper", "sphere", "best"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_solver_stopped_early_stays_safe(loss, rule):
    X, y = blobs()
    rates = []
    for steps in (0, 1, 2, 3, 4, 5, 6, 7, 50):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            certificate = screen_samples(X, y, 20, L2Ball(0.5), None, loss, rule, max_iter=steps)
        assert_safe(certificate, X, y, targets=1, draws=1)
        rates += [certificate.rate] if certificate.gap > 1e-6 else []
    assert max(rates) > 0


@pytest.mark.parametrize("kind", SHIFTS)
def test_no_tensor_is_made_on_the_default_device(kind):
    X, y = map(torch.tensor, blobs(600))
    expected = screen_samples(X, y, 2, SHIFTS[kind](0.3, y))
    with torch.device("meta"):
        found = screen_samples(X, y, 2, SHIFTS[kind](0.3, y))
        assert audit(found, X, y, targets=4).violations == 0
    assert expected.rate > 0
    assert torch.equal(found.removable, expected.removable)


@pytest.mark.cuda
@pytest.mark.parametrize("kind", SHIFTS)
def test_it_screens_on_cuda(kind):
    X, y = map(torch.tensor, blobs(600))
    found = screen_samples(X.cuda(), y, 2, SHIFTS[kind](0.3, y))
    assert found.removable.is_cuda
    assert found.rate > 0.5
    assert audit(found, X, y).violations == 0


def test_with_three_classes_a_sample_must_be_removable_for_each():
    X, y = three_blobs()
    shift = Box(0.9, 1.1)
    together = screen_samples(X, y, 5, shift, rule="sphere")
    apart = [screen_samples(X, y == name, 5, shift, rule="sphere") for name in together.classes]
    assert torch.equal(together.removable, torch.stack([c.removable for c in apart]).all(0))
    torch.testing.assert_close(together.coef, torch.stack([c.coef for c in apart]))
    best = screen_samples(X, y, 5, shift)
    assert 0 < together.rate < best.rate
    assert audit(best, X, y).violations == 0
    for name in best.classes:
        assert_safe(best, X, y == name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": -1}, "lam must be a finite number above 0"),
        ({"shift": 1.1}, "such as L2Ball"),
        ({"effort": -1}, "effort must be"),
        ({"rule": "spere"}, "Did you mean 'sphere'"),
    ],
)
def test_bad_settings_name_their_cause(change, message):
    with pytest.raises(InputError, match=message):
        screen_samples(*blobs(), **{"lam": 1, "shift": L2Ball(1)} | change)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_known_change_of_weights(loss):
    X, y = blobs(200)
    shift = KnownChange(np.where(y > 0, 1.05, 1) * (np.arange(200) != 7))
    paper, best = (screen_samples(X, y, 60, shift, None, loss, rule) for rule in ("paper", "best"))
    assert 0 < paper.rate < best.rate
    assert_safe(best, X, y, targets=1, draws=1)
