from unittest.mock import patch

import pytest
import torch

from drss_dl import L2Ball, screen_samples
from drss_dl.arithmetic.spectrum import eigh


def failing_every_other_call():
    real, calls = torch.linalg.eigh, []

    def flaky(matrix):
        calls.append(matrix)
        if len(calls) % 2:
            raise torch.linalg.LinAlgError("failed to converge")
        return real(matrix)

    return patch("torch.linalg.eigh", side_effect=flaky)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.thorough
def test_a_large_matrix_that_is_mostly_zero_is_decomposed(seed):
    torch.manual_seed(seed)
    rows = torch.randn(1000, 11).double() * (torch.rand(1000, 1) < 0.1)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)  # where MKL was seen to fail
    try:
        values, vectors = eigh(rows @ rows.T)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(vectors * values @ vectors.T, rows @ rows.T, rtol=0, atol=1e-11)


def test_the_second_try_gives_the_same_spectrum():
    matrix = torch.tensor([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]]).double()
    with failing_every_other_call():
        values, vectors = eigh(matrix)
    torch.testing.assert_close(values, torch.tensor([0.0, 1, 3]).double())
    torch.testing.assert_close(vectors * values @ vectors.T, matrix)


def test_a_certificate_survives_failed_decompositions():
    torch.manual_seed(0)
    y = torch.arange(200) % 2
    terms = torch.randn(200, 3) + 2 * y[:, None], y, 20, L2Ball(0.3)
    plain = screen_samples(*terms)
    with failing_every_other_call() as flaky:
        retried = screen_samples(*terms)
    assert flaky.call_count > 2
    assert retried.paper_rate == plain.paper_rate > 0
    assert retried.rate == pytest.approx(plain.rate, abs=0.01)
