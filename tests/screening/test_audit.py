from dataclasses import replace

import pytest

from drss_dl import InputError, L2Ball, audit, screen_samples
from tests.datasets import SHIFTS, blobs


@pytest.mark.parametrize("kind", SHIFTS)
def test_it_catches_a_certificate_that_is_too_generous(kind):
    X, y = blobs(300)
    honest = screen_samples(X, y, 1, SHIFTS[kind](0.7, y), effort=0.3)
    report = audit(honest, X, y, targets=64)
    assert report.violations == 0
    assert report.max_difference < 1e-6
    assert 0 < honest.rate <= report.ceiling

    generous = replace(honest, removable=honest.margins > 1.02)  # right for the nominal weights
    caught = audit(generous, X, y, targets=64)
    assert caught.violations > 0
    assert generous.removable[caught.violating_indices].all()
    assert caught.max_difference > 1e-3


def test_it_refuses_other_samples():
    X, y = blobs()
    with pytest.raises(InputError, match="fingerprint"):
        audit(screen_samples(X, y, 20, L2Ball(0.1), rule="sphere"), X + 1, y)
