"""Regions of optima: each beside its rule's own bounds, and under hostile proposals."""

from dataclasses import replace
from itertools import product
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import Box, GroupShift, L2Ball, Screener, fit_svm
from drss_dl.screening.proof import absorption, response
from drss_dl.screening.proof.assurance import Fit, assure_by_scan
from drss_dl.screening.proof.bodies import Body, Sketched
from drss_dl.screening.proof.closed_forms.paper import PaperBall, paper_radius
from drss_dl.screening.proof.closed_forms.sphere import Sphere
from drss_dl.screening.proof.factors import groups_of
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.group.vertices import greatest_mixture
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.level_set.ranges import LevelSet
from drss_dl.screening.proof.optima import Enclosed, Optima
from drss_dl.screening.proof.pairs import rectangles
from drss_dl.screening.proof.predictions import kernel_score_bounds, score_bounds
from drss_dl.screening.proof.scan import Questions, premises_hold, read_rows
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.rounds import search_level_sets
from drss_dl.svm.classes import ClassLayout
from tests.datasets import LOSSES, blobs
from tests.keeping.test_score_range import test_which_class_is_sure  # noqa: F401 (for the mutants)
from tests.oracle import beta_of

X, Y = blobs(24, 2, separation=1.5)
RANDOM = np.random.default_rng(0)
ROWS = torch.tensor(RANDOM.normal(size=(30, 3)))


def anchor_of(shift, loss="hinge"):
    anchor = Screener(X, Y, 1.7, loss=loss).anchors(shift)[0]
    return replace(anchor, beta=anchor.beta + 0.01)  # so that no residual is zero


def noise(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)


def plain(body, premise, problem=0):
    return Enclosed(problem, body.centers[0], [(2, body)], (), [premise], ())


def outward(anchor):
    return anchor.outward(torch.arange(len(anchor.rows)))


def test_a_body():
    centers, radii, factor, edges = (
        noise(0, 4, 3),
        noise(1, 4).abs(),
        noise(2, 2, 3),
        noise(3, 5, 3),
    )
    expected = [
        min(v @ c - r * v.norm() for c, r in zip(centers, radii, strict=True))
        - (factor @ v).norm()
        - (edges @ v).abs().sum()
        for v in ROWS
    ]
    close(Body.around(centers, radii, factor, edges).least(ROWS), torch.stack(expected))
    size = centers[0].norm() + 2 + factor.norm() + edges.norm(dim=1).sum()
    close(Body.around(centers[0], 2.0, factor, edges, allowance=0.5).radii, 2 + size[None] / 2)
    centers[1, 0] = torch.nan
    assert (Body.around(centers).least(ROWS) == -torch.inf).all()


def test_joining_loses_no_body_and_widens_none():
    centers, part = noise(0, 4, 3), noise(1, 2, 3) / 9
    bodies = [Body.around(centers[0]), Body.around(centers[1], 0.1)]
    bodies += [Body.around(centers[2], factor=part), Body.around(centers[3], edges=part)]
    found, expected = (
        torch.stack([body.least(ROWS) for body in own]) for own in (Body.joined(bodies), bodies)
    )
    assert len(found) == 3
    close(found.amin(0), expected.amin(0))


@pytest.mark.parametrize("blur", [0, 0.01, 1])
def test_a_sketch_never_bounds_higher_than_its_body_and_decides_the_same(blur):
    centers = noise(0, 150, 3) @ noise(1, 3, 100) / 10 + blur * noise(2, 150, 100) + 1
    body, rows = Body.around(centers, noise(3, 150).abs() / 20), noise(4, 400, 100)
    exact, sketch = body.least(rows), Sketched.of(body)
    level, rough = exact.median(), sketch.least(rows, -torch.inf)
    assert torch.equal(sketch.least(rows, level) > level + 1e-9, exact > level + 1e-9)
    assert (rough <= exact + 1e-12).all()
    assert (rough < exact - 1e-3).any() == (blur > 0)
    missed = (centers - centers @ sketch.basis.T @ sketch.basis).norm(dim=1)
    close(sketch.radii, body.radii + missed)


def test_only_many_plain_finite_balls_are_sketched():
    centers, part = noise(0, 100, 100), noise(1, 1, 100)
    spoiled = centers.index_put(
        (torch.tensor(0), torch.tensor(0)), torch.tensor(torch.nan).double()
    )
    bodies = [Body.around(centers[:50]), Body.around(spoiled)]
    bodies += [Body.around(centers, factor=part), Body.around(centers, edges=part)]
    assert all(Sketched.of(body) is body for body in bodies)


def test_a_tree_never_takes_up_a_sample_that_it_was_not_asked_about():
    everyone = torch.arange(len(X))
    tree = CellTree(anchor_of(GroupShift(Y, 0.5, 2)), everyone < 5, along_rays=True)
    tree.give_up(everyone == 0)
    tree.give_up(everyone == 1)
    assert (tree.n_doubtful, tree.holds(everyone).any()) == (3, False)


def test_a_box_of_factors_has_an_axis_even_if_no_weight_counts():
    nominal = torch.zeros(len(X)).double()
    assert groups_of(GroupShift(Y, 0.5, 2), nominal).box(nominal).low == (1,)


def test_a_search_cannot_change_the_rows_that_are_bounded():
    proof, rows = LevelSet(anchor_of(Box(0.9, 1.1))), ROWS.clone()
    close(proof.searched(rows), proof.least(ROWS))
    proof.search = lambda own, falls: own.zero_()
    close(proof.searched(rows), proof.least(ROWS))


def test_bounds_intersect_while_halves_and_premises_unite():
    a, b, c, d = (Body.around(noise(seed, 3)) for seed in range(4))
    first, second, third, fourth = (body.least(ROWS) for body in (a, b, c, d))
    optima = Enclosed(
        0, ROWS[0], [(5, a), (6, b)], (), Body.joined([a, b]), [(plain(c, c), plain(d, d))]
    )
    rule = torch.where(first > 0, 5, torch.where(second > 0, 6, 2 * (third.minimum(fourth) > 0)))
    assert optima.rule_above(ROWS, 0 * first).tolist() == rule.tolist()
    close(optima.least(ROWS), first.maximum(second).maximum(third.minimum(fourth)))
    close(optima.least_in_premises(ROWS), first.minimum(second).minimum(third.minimum(fourth)))
    low, high = score_bounds(plain(a, a), ROWS)
    close(torch.stack([low, high]), torch.stack([first - 1e-3, first + 1e-3]))


def test_a_drift_widens_both_ends_of_a_range():
    optima, far = plain(body := Body.around(ROWS[0]), body), ROWS.norm(dim=1) / 2
    close(score_bounds(optima, ROWS, 0.5) - score_bounds(optima, ROWS), torch.stack([-far, far]))


def test_only_a_region_with_no_search_in_it_is_plain():
    optima = Optima(anchor_of(Box(0.9, 1.1)))
    optima.by_level_set("level_set")
    fixed, searching = optima.enclosed(), optima.enclosed(searching=True)
    halved = replace(fixed, halves=[(fixed, searching)])
    assert [own.is_plain for own in (fixed, searching, halved)] == [True, False, False]


def test_the_closed_forms_and_the_kernel():
    anchor = anchor_of(L2Ball(0.3))
    sphere, scores = Sphere(anchor), ROWS @ anchor.beta
    close(sphere.body().least(ROWS), scores - sphere.reach(ROWS)[:30])
    close(PaperBall(anchor).least(ROWS), scores - ROWS.norm(dim=1) * paper_radius(anchor))
    expected = kernel_slack(ROWS.norm(dim=1), 1e-4, anchor.high, 1.7, anchor.loss)
    (optima := Optima(replace(anchor, kernel_error=1e-4))).by_paper()
    widened = kernel_score_bounds(optima, ROWS) - score_bounds(optima.enclosed(), ROWS)
    close(widened, torch.stack([-expected, expected]))
    close(optima.enclosed(also_at=-anchor.beta).least_in_premises(ROWS), -scores.abs())


def test_the_level_sets_box():
    anchor = anchor_of(Box(0.9, 1.1))
    proof = LevelSet(anchor)
    assert proof.body() is None
    search_level_sets(proof, anchor.spare > 0, Budget(1e10))
    scores = ROWS @ anchor.beta
    close(proof.body().least(ROWS), scores - proof._proven.enclosure.over_box(-ROWS))
    close(proof.least(ROWS), scores - proof.along(ROWS)[:30])


def test_the_absorbed_ball():
    anchor = anchor_of(L2Ball(0.3))
    proposal = absorption.Absorption(
        anchor.spare > 0, anchor.dual, noise(0, 24, 2), noise(1, 2, 24)
    )
    region = absorption.Absorbed(anchor, proposal)
    close(region.least(outward(anchor)), anchor.side * anchor.margins - region.greatest_move())
    assert absorption.Absorbed(anchor_of(GroupShift(Y, 1, 2)), proposal).least(ROWS).isinf().all()


def test_the_response():
    anchor = anchor_of(L2Ball(0.05))  # whose ellipsoid is exact
    used = anchor.margins < 2
    v = int(used.sum())
    proposal = response.Response(used, anchor.dual[used], noise(0, v, v) / 9, noise(1, v))
    found = response._follow(anchor, proposal)
    expected = found.least - anchor.norms * (found.gap / 1.7).sqrt()
    close(response.Responded(anchor, proposal).least(outward(anchor)), expected)
    close(response.Responded(anchor, proposal).premise().least(outward(anchor)), expected)
    assert response.Responded(anchor, proposal._replace(used=used & False)).body() is None


def test_the_rectangles():
    anchor = anchor_of(GroupShift(Y, 0.5, 2))
    points = torch.tensor([[0.0, 0], [0, 1], [0.5, 0], [0.5, 1], [1, 0], [1, 1]])
    corners, mass = torch.arange(6).unfold(0, 4, 2), 0.5 * anchor.dual * noise(0, 6, 24).sigmoid()
    mesh = rectangles.Mesh(points, corners, anchor.dual > 2, torch.arange(24), mass)
    region = rectangles.Rectangles(anchor, mesh)
    close(region.premise().least(ROWS), (mass @ anchor.rows / 1.7 @ ROWS.T).amin(0))
    assert rectangles.Rectangles(anchor, mesh._replace(corners=corners * 0)).body() is None


def test_three_moving_factors_have_no_plane():
    assert rectangles.chart_of(anchor_of(GroupShift(np.arange(24) % 3, 0.5, 2))) is None


def fed_hull(loss, cuts, size, seed=0):
    anchor = anchor_of(GroupShift(Y, [0.5, 0.8], [2, 1.5]), loss)
    proof = CellTree(anchor, anchor.nominal < 0, along_rays=False)
    for number, axis, at in cuts:
        proof.split({number % len(proof.cells): (axis, at)})
    assert proof.body() is None
    rows = proof.corners(range(len(proof.cells)))
    vertices = list(dict.fromkeys(vertex for row in rows for vertex in row))
    fits = fit_svm(X, Y, 1.7, proof.vertices.weights(torch.tensor(vertices).double()), loss)
    beta, dual = torch.tensor(beta_of(fits)), fits.dual
    proof.vertices.add(
        vertices, beta + size * noise(seed, *beta.shape), dual + size * noise(seed, *dual.shape)
    )
    return proof


def test_the_hull():
    proof = fed_hull("hinge", [(0, 0, 1.0), (1, 1, 1.2)], 0.02)
    solved, corners = proof.vertices.solved, proof.numbers(range(3))
    radii = (greatest_mixture(proof.vertices.ball_gaps(corners)) / 1.7).sqrt()
    scores = ((solved.beta + solved.dual_beta) / 2 @ ROWS.T)[corners].amin(1)
    region, premise = proof.body(), proof.premise()
    assert len(proof.cells) == 3
    close(region.least(ROWS), (scores - radii[:, None] * ROWS.norm(dim=1)).amin(0))
    close(premise.least(ROWS), (solved.beta @ ROWS.T).amin(0))


CUTS = st.tuples(st.integers(0, 3), st.integers(-1, 2), st.sampled_from([1.0, 1.3, 0.1, 9, np.nan]))


@given(
    st.sampled_from(LOSSES),
    st.lists(CUTS, max_size=4),
    st.sampled_from([0, 0.03, 3, np.nan]),
    st.integers(0, 9),
)
def test_no_proposal_makes_the_hull_wrong(loss, cuts, size, seed):
    grid = np.array(list(product(np.linspace(0.5, 2, 4), np.linspace(0.8, 1.5, 3))))
    optima = torch.tensor(beta_of(fit_svm(X, Y, 1.7, grid[:, (Y > 0) * 1], loss)))
    least = fed_hull(loss, cuts, size, seed).least(ROWS)
    assert (least <= (optima @ ROWS.T).amin(0) + 1e-7).all()


@pytest.mark.parametrize("scheme", ["ovo", "ovr"])
def test_a_scan_takes_the_least_over_a_rows_problems(scheme):
    layout, betas = ClassLayout(torch.arange(30) % 3, 3, scheme), noise(0, 2, 3, 4)
    regions = [plain(Body.around(betas[1, p]), Body.around(betas[0, p]), p) for p in range(3)]
    expected, sides = torch.full((2, 30), torch.inf).double(), torch.zeros(3, 30)
    for number, (members, signs, slots) in enumerate(map(layout.problem, range(3))):
        scores = betas[:, number, :3] @ ROWS[members].T + betas[:, number, 3:]
        expected[:, members] = expected[:, members].minimum(scores * signs)
        sides[slots, members] = (scores[1] * signs - 1).sign().float()
    found = read_rows(ROWS, layout, Questions(regions, betas[1], both_sides=True))
    close(torch.stack([found.in_premises, found.margins]), expected)
    assert torch.equal(found.codes.float(), 2 * sides)
    assert torch.equal(
        read_rows(ROWS, layout, Questions(regions, betas[1])).codes, found.codes.relu()
    )
    misled = [replace(own, center=-own.center) for own in regions]
    assert (read_rows(ROWS, layout, Questions(misled, betas[1], True)).codes * sides >= 0).all()
    with pytest.raises(ValueError, match="in their order"):
        read_rows(ROWS, layout, Questions(regions[::-1]))


def test_a_row_that_is_not_held_must_clear_the_margin():
    held, screener = torch.tensor([True, False]), Screener(X, Y, 1.7, tol=1e-12)
    task, beta = screener.task, screener.fit.beta[0]
    fit = Fit(
        task.features,
        task.layout,
        screener.nominal,
        1.7,
        task.loss,
        beta,
        screener.fit.dual[0],
        beta,
    )
    rough = replace(fit, beta=beta * 1.1)
    for margin, holds in [(1.1, True), (1 + 1e-7, False), (np.nan, False)]:
        margins = torch.tensor([0, margin], dtype=torch.float64)
        assert premises_hold(margins, held) == holds
        assert (assure_by_scan(fit, margins, held).assurance == "checked") == holds
        assert assure_by_scan(rough, margins, held).assurance == "unproven"
    assert (rough.optima()[0].least_in_premises(ROWS) <= ROWS @ beta[0]).all()


@pytest.mark.parametrize("as_matrix", [False, True])
def test_only_groups_that_move_some_weight_have_an_axis(as_matrix):
    groups = np.arange(24) % 4
    shift = GroupShift(
        np.eye(4)[groups] if as_matrix else groups, [0.1, 3, 0.3, 0.5], [2, 3, 2, 0.5]
    )
    (anchor,) = Screener(X, Y, 1.7, groups != 2).anchors(shift)
    basis, *ends = anchor.groups.box(anchor.nominal)
    assert ends == [(0.1, 1), (2, 1)]
    close(basis.new_tensor(ends) @ basis, torch.stack(shift.bounds(anchor.nominal)))


def test_only_two_free_factors_get_strips_and_no_rectangle_may_cross_one():
    thirds = GroupShift(np.arange(24) % 3, [0.5, 0.5, 1], [2, 2, 1])
    assert not len(rectangles.chart_of(anchor_of(thirds)).rays)
    corners = torch.tensor([[0, 1, 2, 3], [2, 3, 4, 5]])
    for cut, covers in ((0.5, True), (0.25, False)):
        points = torch.tensor([[u, v] for u in (0, cut, 1) for v in (0, 1)]).double()
        assert rectangles.covers_square(points, corners, strips=2) == covers


def test_the_cells_ellipsoids_count_only_once_every_cell_has_its_own():
    anchor = anchor_of(GroupShift(Y, 0.5, 2))
    tree = CellTree(anchor, anchor.room > 0, along_rays=False)
    tree.split({0: (0, 1.0)})

    def cover(cell, value):
        own = Ellipsoids.at(torch.full((1, len(anchor.beta)), value).double())
        with patch.object(tree, "_around", return_value=(own, torch.zeros(1, 4).long())):
            tree.cover([cell], None)[0].center.zero_()  # as a faulty search might

    cover(0, 1.0)
    assert tree.ellipsoids() is None
    cover(1, 2.0)
    assert tree.ellipsoids().center[:, 0].tolist() == [1, 2]
    tree.split({0: (1, 1.0)})
    assert tree.ellipsoids() is None
