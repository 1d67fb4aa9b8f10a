import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import L2Ball, Screener, screen_samples
from drss_dl.screening.proof.closed_forms.paper import PaperBall
from tests.datasets import LOSSES, SHIFTS, blobs, shared_set
from tests.oracle import assert_safe
from tests.screening.proof.cases import removed_by


def dense_maximum(hessian, gradient, radius):
    """max of b·δ + δᵀHδ/2 over the ball, by ascent from both ends of the top eigenvector."""
    top = np.linalg.eigh(hessian)[1][:, -1]
    values = []
    for delta in (radius * top, -radius * top):
        for _ in range(3000):
            step = gradient + hessian @ delta + 1e-12 * delta
            delta = radius * step / np.linalg.norm(step)
        values.append(gradient @ delta + delta @ hessian @ delta / 2)
    return max(values)


@given(st.integers(0, 999), st.sampled_from([(8, 3), (3, 8)]), st.sampled_from([0.01, 1, 30]))
def test_the_quadratic_is_maximised_exactly(seed, shape, radius):
    random = np.random.default_rng(seed)
    rows, slope, offset = (random.normal(size=size) for size in (shape, *shape))
    found = L2Ball(radius).max_quadratic(None, *map(torch.tensor, (slope, rows, offset)))
    expected = dense_maximum(rows @ rows.T, slope + rows @ offset, radius) + offset @ offset / 2
    assert expected * (1 - 1e-12) <= found.item() <= expected * (1 + 1e-6)


def test_the_degenerate_case_has_no_gradient_along_the_top_eigenvector():
    rows, slope = torch.tensor([[2.0, 0], [0, 1]]).double(), torch.tensor([0, 1.0]).double()
    found = L2Ball(1).max_quadratic(None, slope, rows, torch.zeros(2).double())
    assert found.item() == pytest.approx(2 + 1 / 6, rel=1e-10)  # at δ₂ = 1/3


@pytest.mark.parametrize("loss", LOSSES)
def test_the_sphere_rule_beats_the_papers_and_both_are_safe(loss):
    X, y = blobs(200)
    paper, sphere = (
        screen_samples(X, y, 40, L2Ball(0.5), loss=loss, rule=rule) for rule in ("paper", "sphere")
    )
    assert 0 < paper.rate < sphere.rate
    assert sphere.paper_rate == paper.rate
    assert sphere.removable[paper.removable].all()
    assert_safe(sphere, X, y)


@pytest.mark.parametrize("shift", SHIFTS)
def test_the_papers_rule_is_skipped_only_where_it_would_remove_nothing(shift):
    X, y = blobs(200)
    screener, counts = Screener(X, y, 10), []
    for size in np.geomspace(1e-3, 3, 40):
        (anchor,) = screener.anchors(SHIFTS[shift](size, y))
        expected = removed_by(PaperBall(anchor))
        assert torch.equal(screener.certify(anchor.shift, "paper").removable, expected)
        counts.append(expected.sum())
    assert counts[0] > counts[-1] == 0


def test_critical_radii_predict_the_mask_at_other_radii():
    X, y = blobs(200)
    critical = screen_samples(X, y, 20, L2Ball(1), rule="sphere").critical_radius
    for radius in (0.1, 0.7, 2.0):
        mask = screen_samples(X, y, 20, L2Ball(radius), rule="sphere").removable
        assert mask.any()
        assert torch.equal(critical > radius, mask)


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "lam", "radius", "paper", "sphere"),
    [
        ("cifar", 316, 1.1, 0.786, 0.798),
        ("cifar", 10, 1.1, 0, 0),
        ("cifar", 10, 5.5, 0, 0),
        ("svmguide1", 98, 0.9, 0, 0),
        ("heart_scale", 8.5, 0.22, 0.033, 0.085),
        ("breast-cancer_scale", 6.8, 1.5, 0, 0),
        ("ionosphere_scale", 11, 0.3, 0.006, 0.026),
        ("sonar_scale", 6.6, 0.2, 0, 0),
    ],
)
def test_reference_figures(name, lam, radius, paper, sphere):
    certificate = screen_samples(*shared_set(name), lam, L2Ball(radius), rule="sphere")
    assert (certificate.paper_rate, certificate.rate) == pytest.approx((paper, sphere), abs=6e-4)
