"""The paper's rule, the sphere rule and the kernel's slack, each against its page."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from drss_dl import L2Ball, fit_svm
from drss_dl.screening.proof.closed_forms.paper import (
    PaperBall,
    paper_critical_scales,
    paper_radius,
)
from drss_dl.screening.proof.closed_forms.sphere import Sphere, critical_scales
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.svm.losses import get_loss
from tests.screening.proof.cases import assert_at_most, cases, dual_objective, objective, removed_by


def balls(case):
    """Each weight vector's gap, and the centre and radius of its sphere, about the anchor."""
    anchor, weights = case.anchor, case.weights
    gap = objective(anchor, weights, anchor.beta) - dual_objective(anchor, weights, anchor.dual)
    move = (weights * anchor.dual) @ anchor.rows / anchor.lam - anchor.beta
    return gap, move / 2, (gap / anchor.lam - move.square().sum(1) / 4).relu().sqrt()


def test_the_sphere_rule_covers_the_sphere_of_each_weight_vector():
    removed = 0
    for case in cases():
        anchor, (_, centers, radii) = case.anchor, balls(case)
        sphere, sides = Sphere(anchor), torch.cat([-anchor.rows, anchor.rows])
        assert_at_most((case.optima - anchor.beta - centers).norm(dim=1), radii + 1e-5)
        reach = (centers @ sides.T + radii[:, None] * sides.norm(dim=1)).amax(0).relu()
        assert_at_most(reach, sphere.reach(anchor.rows))
        assert_at_most(centers.norm(dim=1) + radii, sphere.longest)
        assert (anchor.margins - reach.view(2, -1)[0])[removed_by(sphere)].gt(1).all()
        removed += removed_by(sphere).sum()
    assert removed > 30


def test_the_papers_radius_covers_each_gap():
    for case in cases():
        anchor, radius = case.anchor, (2 * balls(case)[0].max() / case.anchor.lam).sqrt()
        assert_at_most(radius, paper_radius(anchor))
        assert (
            (anchor.margins - radius * anchor.rows.norm(dim=1))[removed_by(PaperBall(anchor))]
            .gt(1)
            .all()
        )


@pytest.mark.parametrize("kernel_error", [0, 1e-4])
def test_the_rules_hold_just_under_each_critical_radius(kernel_error):
    """Far beyond the shift's own radius too, where the kernel's slack has grown."""
    beyond = 0
    for case in cases(["l2", "l1"], noises=(0, 0.05)):
        anchor = replace(
            case.anchor, kernel_error=kernel_error, shift=case.anchor.shift.scaled(0.1)
        )
        rules = [
            (Sphere(anchor).critical_scales(), lambda wider: removed_by(Sphere(wider))),
            (paper_critical_scales(anchor), lambda wider: removed_by(PaperBall(wider))),
        ]
        for scales, rule in rules:
            for sample in scales.nonzero()[:3, 0]:
                shift = anchor.shift.scaled(scales[sample].item())
                assert rule(replace(anchor, shift=shift))[sample]
            beyond += (scales > 2).sum()
    assert beyond > 20


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_the_slack_covers_a_kernel_that_was_factorised_badly(loss):
    """The features miss a column, which decides the third sample's margin."""
    X, y, high = (
        np.array([[1, 0.3], [-1, -0.3], [1.6, -0.3]]),
        np.array([1, -1, 1]),
        np.full(3, 4.0),
    )
    true, seen = (fit_svm(x, y, 8, high, loss).decision_function(x) for x in (X, X[:, :1]))
    norms, error = torch.tensor(np.hypot(X[:, 0], 1)), float(X[:, 1] @ X[:, 1])
    slack = kernel_slack(norms, error, torch.tensor(high), 8, get_loss(loss))
    assert (true - seen).abs().max() > 0.01
    assert_at_most((true - seen).abs(), slack)
    mass = {"hinge": 4 * 3**0.5, "squared_hinge": 2 * 48**0.5}[loss]
    torch.testing.assert_close(slack, (norms * (2 * error) ** 0.5 + error) * mass / 8)


def test_a_sample_must_clear_the_slack_and_the_clearance():
    anchor = replace(next(cases(["l2"])).anchor, shift=L2Ball(0))
    blurred = replace(anchor, kernel_error=1e-3)
    assert (anchor.spare < anchor.margins - 1 - 1e-6).all()
    assert (blurred.spare < anchor.spare - 0.03).all()


def test_an_anchor_is_made_finite_and_feasible():
    anchor = next(cases(["l2"])).anchor
    bad = torch.tensor([torch.nan, -3, torch.inf])
    taken = replace(anchor, beta=bad[::2], dual=bad)
    assert (taken.dual.tolist(), taken.beta.tolist()) == ([0, 0, 1], pytest.approx([0, 1e45]))


def test_a_critical_scale_solves_its_equation():
    anchor = replace(list(cases(["l2"], ["hinge"], [0]))[1].anchor, kernel_error=0.0)
    rise, drift, (c0, c1, c2) = (torch.tensor(v).double() for v in (-0.1, 0.05, [1e-4, 0.01, 0.04]))
    t = critical_scales(anchor, rise, drift, (c0, c1, c2))
    fall = t * drift + anchor.norms * (c0 + c1 * t + c2 * t**2).sqrt() - rise
    assert (t > 0).sum() > 1
    assert (fall < anchor.spare)[t > 0].all()
    torch.testing.assert_close(fall[t > 0], anchor.spare[t > 0], rtol=1e-5, atol=0)


def test_the_slack_goes_by_the_heaviest_weight():
    one, high = torch.ones(1).double(), torch.tensor([1.0, 8.0]).double()
    slack = kernel_slack(one, 2.0, high, 1, get_loss("squared_hinge"))
    assert slack.item() == pytest.approx(4 * 2 * 72**0.5)


def test_a_samples_room_leaves_the_clearance_and_the_kernels_slack():
    anchor = replace(next(iter(cases())).anchor, kernel_error=1e-3)
    expected = (anchor.margins - 1).abs() - 1e-6 - anchor.slack
    assert anchor.slack.min() > 0
    torch.testing.assert_close(anchor.room, expected, atol=1e-9, rtol=0)
