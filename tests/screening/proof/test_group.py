"""The cells, the gaps and the ellipsoids of the group rule."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from drss_dl import GroupShift, fit_svm
from drss_dl.screening.proof.group.curvature import Curvature, Slope, level_ellipsoids
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.group.vertices import greatest_mixture
from drss_dl.screening.search.group.curvature import Near, propose_curvature
from tests.screening.proof.cases import (
    assert_at_most,
    boundary,
    cases,
    dual_objective,
    held,
    least_outward,
    objective,
    stacked,
)


def started(anchor):
    return CellTree(anchor, anchor.room > 0, along_rays=True)


def fitted(anchor, weights):
    return fit_svm(anchor.features[:, :-1], anchor.signs, anchor.lam, weights, anchor.loss.name)


def supplied(case, proof, noise=0.0):
    """Solves at every vertex, and returns the feasible dual points."""
    vertices = list({v: 0 for row in proof.corners(range(len(proof.cells))) for v in row})
    fit = fitted(case.anchor, proof.vertices.weights(torch.tensor(vertices, dtype=torch.float64)))
    beta, dual = (v + noise * case.draw(*v.shape) for v in (stacked(fit), fit.dual))
    proof.vertices.add(vertices[:1], beta[:1], dual[:1])
    proof.vertices.add(vertices[1:], beta[1:], dual[1:])
    return case.anchor.loss.feasible(dual)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ([0.5, 0.2, 1], [2, 3, 1.5]),
        ([0, 0.5, 0], [2, 1, 0]),
        ([1, 0.5, 0], [1, 4, 2]),
        ([2, 1, 0], [2, 1, 0]),
    ],
)
def test_the_cells_cover_the_factors_however_they_are_split(low, high):
    case = list(cases(["l2"], ["hinge"], [0]))[3]
    shift = GroupShift(np.arange(24) % 3, low, high)
    proof, random = started(replace(case.anchor, shift=shift)), case.random
    for round_ in range(5):
        cuts = {}
        for number, (cell, axes) in enumerate(proof.cells):
            axis = random.choice(np.flatnonzero(axes)) if any(axes) and round_ else 0
            inside = random.uniform(cell.low[axis], cell.high[axis])
            cuts[number] = axis, inside if number % 4 else random.choice([np.nan, -1, 9, inside])
        proof.split(dict(list(cuts.items())[round_ % 2 :]))
    anchor, rows = proof.anchor, proof.corners(range(len(proof.cells)))
    weights = (proof.vertices.weights(torch.tensor(row).double()) for row in rows)
    hulls = [np.vstack([own.T, np.ones(len(own))]) for own in weights]
    for point in np.where(
        random.uniform(size=(60, 3)) < 0.3, low, random.uniform(low, high, (60, 3))
    ):
        wanted = shift.multipliers(torch.tensor(point)) * anchor.nominal
        assert any(nnls(hull, np.append(wanted, 1))[1] < 1e-5 for hull in hulls)


def test_groups_with_no_weight_are_dropped_and_the_others_keep_their_ranges():
    anchor = list(cases(["l2"], ["hinge"], [0]))[3].anchor
    group = torch.arange(24) % 3
    shift = GroupShift(group, [0.1, 0.2, 0.3], [1, 2, 3])
    proof = started(replace(anchor, shift=shift, nominal=anchor.nominal * (group != 1)))
    assert proof.low == (0.1, 0.3)
    weights = proof.vertices.weights(torch.tensor([[1, 3]], dtype=torch.float64))
    assert torch.equal(weights[0], proof.anchor.high)


def interpolations(positions):
    """From (points, axes) positions in a cell to the shares of its corners."""
    return torch.stack(
        [reduce(torch.kron, torch.stack([1 - t, t], dim=1)) for t in positions.double()]
    )


@pytest.mark.parametrize("low", [[0.5, 0.2, 1], [0, 0.5, 0], [2, 1, 0.3]])
def test_interpolating_the_corners_gives_each_point_of_a_cell(low):
    case = list(cases(["l2"], ["hinge"], [0]))[3]
    proof = started(replace(case.anchor, shift=GroupShift(np.arange(24) % 3, low, [2, 3, 1.5])))
    for cell, axes in proof.cells:
        positions, (start, end) = case.uniform(20, len(axes)), torch.tensor(cell).double()
        points = start + positions * (end - start)
        corners = torch.tensor(cell.corners(axes), dtype=torch.float64)
        mixed = interpolations(positions[:, axes]) @ corners
        torch.testing.assert_close(mixed, points[:, :-1] * points[:, -1:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_greatest_mixture_holds_for_any_gaps_and_is_exact_for_quadratic_ones(axes):
    case, size = next(cases(["classes"])), 2**axes
    mixes = interpolations(torch.tensor(list(product(np.linspace(0, 1, 9), repeat=axes))))
    ends = torch.tensor(list(product([0, 1], repeat=axes))).double() @ case.draw(axes, 4)
    gaps = torch.cat([torch.cdist(ends, ends)[None] ** 2, case.uniform(200, size, size) ** 9])
    found, mixed = greatest_mixture(gaps), torch.einsum("mk,ckl,ml->cm", mixes, gaps, mixes)
    assert_at_most(mixed.amax(1), found)
    torch.testing.assert_close(found[0], mixed[0].max())


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_cells_gap_bounds_every_mixture(noise):
    for case in cases(["classes"], noises=[0]):
        anchor, proof = case.anchor, started(case.anchor)
        dual, solved = supplied(case, proof, noise), proof.vertices.solved
        weights = proof.vertices.weights(solved.factors)
        values = dual_objective(anchor, weights, dual)
        torch.testing.assert_close(solved.dual_value, values)
        torch.testing.assert_close(solved.dual_beta, (weights * dual) @ anchor.rows / anchor.lam)
        gaps = objective(anchor, weights[:, None], solved.beta) - values[:, None]
        gaps = (gaps + gaps.T) / 2
        everything = torch.arange(len(dual))[None]
        for points, found in (
            (solved.beta, proof.vertices.pair_gaps),
            (solved.dual_beta, proof.vertices.ball_gaps),
        ):
            gaps = gaps - anchor.lam / 4 * (points[:, None] - points).square().sum(2)
            torch.testing.assert_close(found(everything)[0], gaps.relu())
        pairs = torch.cartesian_prod(everything[0], everything[0])
        for corners in (*proof.numbers(range(len(proof.cells))), *pairs):
            mixes = interpolations(case.uniform(30, len(corners).bit_length() - 1))
            mixed, middle = mixes @ weights[corners], mixes @ solved.beta[corners]
            primal = objective(anchor, mixed, middle)
            assert_at_most(
                primal - mixes @ values[corners], proof.vertices.cell_gaps(corners[None])
            )
            true_dual = mixes @ (weights * dual)[corners] / mixed.clamp(min=1e-300)
            ball = greatest_mixture(proof.vertices.ball_gaps(corners[None]))
            assert_at_most(primal - dual_objective(anchor, mixed, true_dual), ball)


def proposal_at(proof, numbers, dual, depth):
    anchor, solved = proof.anchor, proof.vertices.solved
    samples = torch.arange(len(anchor.rows)).expand(len(numbers), -1)
    shortfall, weights = (
        1 - solved.beta[numbers] @ anchor.rows.T,
        proof.vertices.weights(solved.factors[numbers]),
    )
    return propose_curvature(anchor, Near(samples, shortfall, dual[numbers], weights), depth)


@pytest.mark.parametrize("fault", ["none", "narrow", "wild", "repeated"])
def test_an_ellipsoid_holds_its_level_set_or_proves_nothing(fault):
    proven = 0
    for case in cases(["classes"], noises=[0]):
        anchor, proof = case.anchor, started(case.anchor)
        dual, numbers = supplied(case, proof, 0.02), torch.arange(4).repeat(2)
        weights, beta = (
            proof.vertices.weights(proof.vertices.solved.factors[numbers]),
            proof.vertices.solved.beta[numbers],
        )
        depth = torch.tensor([0.5, 0.01]).double().repeat_interleave(4)
        top, honest = (
            objective(anchor, weights, beta) + depth,
            proposal_at(proof, numbers, dual, 2 * depth),
        )
        shape = honest.share.shape
        proposal = {
            "none": honest,
            "narrow": honest._replace(
                reach=honest.reach * case.uniform(8, 1), share=case.uniform(*shape).round()
            ),
            "wild": Curvature(
                honest.samples - shape[1], -20 * honest.reach, case.draw(*shape), case.draw(*shape)
            ),
            "repeated": Curvature(*(part.repeat(1, 9) for part in honest)),
        }[fault]
        found = level_ellipsoids(
            anchor, proof.vertices.slope(numbers, proposal.samples), top, proposal
        )
        rows, rays = case.draw(20, len(anchor.beta)), case.draw(8 * 80, len(anchor.beta))
        edge = boundary(
            lambda p, a=anchor, w=weights, top=top: (
                objective(a, w.repeat(80, 1), p) <= top.repeat(80)
            ),
            beta.repeat(80, 1),
            rays,
        )
        assert not (found.least(rows) > (edge @ rows.T).view(80, 8, -1).amin(0)).any()
        proven += found.error.isfinite().sum()
    assert proven > (40 if fault == "none" else 0)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_check_clears_only_what_its_bound_allows_in_every_cell(noise):
    removed = {"balls": 0, "level sets": 0}
    for case in cases(["classes"], noises=[0]):
        for check in removed:
            anchor, proof = case.anchor, started(case.anchor)
            for axis in (0, 1, 0, 1):
                proof.split(
                    {
                        n: (axis, (c.low[axis] + c.high[axis]) / 2)
                        for n, (c, _) in enumerate(proof.cells)
                    }
                )
            if not (cells := list(range(len(proof.cells)))):
                continue
            dual, solved, corners = (
                supplied(case, proof, noise),
                proof.vertices.solved,
                proof.numbers(cells),
            )
            gaps = proof.vertices.cell_gaps(corners)
            assert not held(proof).any()
            outward = anchor.outward(torch.arange(len(anchor.rows)))
            if check == "balls":
                proof.check_balls(cells)
                least = ((solved.beta + solved.dual_beta)[corners] / 2 @ outward.T).amin(1)
                gaps = greatest_mixture(proof.vertices.ball_gaps(corners))
                least -= (gaps / anchor.lam).sqrt()[:, None] * anchor.rows.norm(dim=1)
            else:
                numbers, depths = proof.level_depths(cells)
                for number, depth in zip(numbers, depths, strict=True):
                    assert depth == gaps[(corners == number).any(1)].max()
                proposal = proposal_at(proof, numbers, dual, depths)
                proof.check_level_sets(cells, proposal)
                top = solved.dual_value[numbers] + depths
                slope = proof.vertices.slope(numbers, proposal.samples)
                least = level_ellipsoids(anchor, slope, top, proposal).least(outward)
            expected = (least > anchor.level).all(0) & (anchor.room > 0)
            proof.give_up(torch.arange(len(expected)) == 5)
            proof.split({})
            expected[5:6] = False
            assert torch.equal(held(proof), expected)
            assert (least_outward(case) > anchor.side)[expected].all()
            removed[check] += expected.sum()
    assert min(removed.values()) > 5


def test_each_vertex_keeps_its_own_solution_and_bad_ones_are_made_finite():
    case = next(cases(["classes"]))
    proof = started(case.anchor)
    supplied(case, proof)
    proof.vertices.add([(7.0, 7.0)], torch.tensor(torch.nan), torch.tensor(torch.nan))
    solved, numbers = proof.vertices.solved, proof.vertices.numbers
    assert [tuple(solved.factors[number].tolist()) for number in numbers.values()] == list(numbers)
    assert solved.beta[-1].eq(0).all()


def test_a_sample_that_was_given_up_stays_and_doubts_in_one_cell_count():
    anchor = list(cases(["l2"], ["hinge"], [0]))[3].anchor
    case = next(cases(["l2"]))._replace(
        anchor=replace(anchor, shift=GroupShift(anchor.signs, 0.97, 1.03))
    )
    proof = started(case.anchor)
    supplied(case, proof)
    proof.check_balls([0])
    assert not held(proof).any()
    proof.check_balls([0, 1])
    first, *others = held(proof).nonzero()[:, 0].tolist()
    proof.give_up(torch.arange(24) == first)
    assert held(proof).nonzero()[:, 0].tolist() == others


@pytest.mark.parametrize("side", [1, -1])
def test_both_ends_of_a_guessed_range_are_checked(side):
    """The ellipsoid lies to one side of β, so it leaves the range at that end alone."""
    anchor = replace(next(cases(["l2"], ["squared_hinge"])).anchor, lam=2.0)
    one, row = torch.ones(1, 1).double(), anchor.rows[:1]
    beta, norm = 9 * row / row.square().sum(), row.norm()
    at = Slope(beta, 0 * one[0], side * row, 0 * one, one, 0 * one[0])
    for reach, proven in ((0.9, False), (1.1, True)):
        proposal = Curvature(0 * one.long(), reach * norm**2 * one, one, 0 * one)
        assert level_ellipsoids(anchor, at, 0 * one[0], proposal).error.isfinite().item() == proven


def test_a_failed_factorisation_proves_nothing(monkeypatch):
    anchor, one = next(cases(["l2"])).anchor, torch.ones(1, 1).double()
    at = Slope(anchor.beta[None], one[0], anchor.beta[None], one, one, one[0])
    terms = anchor, at, one[0], Curvature(0 * one.long(), one, 0 * one, one)
    assert level_ellipsoids(*terms).error.isfinite()
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: (matrix.tril(), one[0]))
    assert level_ellipsoids(*terms).error.isinf()
