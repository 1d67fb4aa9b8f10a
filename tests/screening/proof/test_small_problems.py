"""The rules of docs/proofs/pairs.md and response.md, from good and from spoilt proposals."""

import numpy as np
import pytest
import torch

from drss_dl import Box, GroupShift, Screener
from drss_dl.screening.proof import response
from drss_dl.screening.proof.pairs import rectangles
from drss_dl.screening.proof.pairs.unmoved import unmoved_sides
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.pairs.rectangles import propose_mesh
from drss_dl.screening.search.response import propose_response
from tests.datasets import LOSSES, blobs, clusters
from tests.oracle import Oracle
from tests.screening.proof.cases import assert_at_most, cases, least_outward
from tests.screening.test_hostile_proposals import FAULTS, Saboteur

SQUARE = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0], [0.5, 1]]).double()


def mesh_of(anchor, work=1e11):
    return propose_mesh(anchor, anchor.room > 0, Budget(work)).mesh


def by_mesh(anchor, mesh):
    return rectangles.Rectangles(anchor, mesh).least(anchor.outward(slice(None)))


def least_on_a_grid(anchor, X, y, steps=9):
    oracle, shift = Oracle(X, y, anchor.lam, anchor.loss.name), anchor.shift
    shares = torch.cartesian_prod(*[torch.linspace(0, 1, steps).double()] * 2)
    optima = list(map(oracle.solve, shift.multipliers(shift.low.lerp(shift.high, shares))))
    return torch.tensor((np.array(optima) @ oracle.rows.T * anchor.side.numpy()).min(0))


@pytest.mark.parametrize(
    ("corners", "covers"),
    [
        ([[0, 1, 2, 3]], True),
        ([[0, 1, 4, 5], [4, 5, 2, 3]], True),
        ([[0, 1, 4, 5]], False),
        ([[0, 1, 4, 5], [0, 1, 4, 5]], False),
        ([[0, 2, 1, 3]], False),
        ([[0, 1, 5, 4], [5, 4, 2, 3]], False),
    ],
)
def test_only_a_whole_cover_counts(corners, covers):
    assert rectangles.covers_square(SQUARE, torch.tensor(corners)) == covers


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("low", "high"), [(0.5, 2), ([0.3, 0.8], [2, 1.1]), ([1, 0], [1, 3])])
def test_rectangles_nearly_reach_what_a_grid_allows_despite_repeated_rows(loss, low, high):
    X, y = blobs(60, 8)
    X[10:20] = X[:10]
    (anchor,) = Screener(X, y, 1, loss=loss).anchors(GroupShift(y, low, high))
    least, truth = by_mesh(anchor, mesh_of(anchor)), least_on_a_grid(anchor, X, y)
    assert (least <= truth + 1e-6).all()
    assert (least > anchor.side).sum() >= (truth > anchor.side + 0.02).sum() > 0


@pytest.mark.parametrize(
    ("low", "high"), [(0.5, 2), ([0.3, 0.8], [2, 1.1]), ([0.9, 0.2], [1, 3]), ([0, 1], [2, 3])]
)
def test_the_chart_fills_the_box_of_factors_with_straight_lines(low, high):
    X, y = blobs(30)
    chart = rectangles.chart_of(Screener(X, y, 1).anchors(GroupShift(y, low, high))[0])
    steps = torch.linspace(0, 1, 9).double()
    found = chart.factors(torch.cartesian_prod(steps, steps))[:, :2].view(9, 9, 2)

    def area(a, b, c):
        return torch.linalg.det(torch.stack([b - a, c - a], -1)).abs() / 2

    first, up, right, last = found[:-1, :-1], found[:-1, 1:], found[1:, :-1], found[1:, 1:]
    whole = (chart.ends[1] - chart.ends[0]).prod()
    assert (area(first, up, last) + area(first, right, last)).sum() == pytest.approx(whole)
    assert (found - found.clamp(*chart.ends)).abs().max() < 1e-12
    assert area(found[:, 0], found[:, 3], found[:, 8]).max() < 1e-12
    assert area(found[0:8:2], found[1:8:2], found[2::2]).max() < 1e-12


def test_no_rectangle_may_cross_from_one_strip_to_the_next():
    assert not rectangles.covers_square(SQUARE, torch.tensor([[0, 1, 2, 3]]), strips=2)
    assert rectangles.covers_square(SQUARE, torch.tensor([[0, 1, 4, 5], [4, 5, 2, 3]]), strips=2)


def test_three_moving_groups_are_no_plane():
    X, y = blobs(30)
    (anchor,) = Screener(X, y, 1).anchors(GroupShift(np.arange(30) % 3, 0.5, 2))
    assert rectangles.chart_of(anchor) is None


def variants_of(proposal, fault, count=6):
    yield proposal
    for seed in range(count):
        saboteur = Saboteur(fault, seed)
        field = proposal._fields[seed % len(proposal)]
        yield proposal._replace(**{field: saboteur.spoil(getattr(proposal, field))})


@pytest.mark.parametrize("fault", FAULTS)
def test_no_mesh_overstates_a_margin(fault):
    proven = 0
    for case in cases(["classes"], noises=[0]):
        anchor, whole = case.anchor, mesh_of(case.anchor)
        places = torch.stack([(whole.points == own).all(1).nonzero()[0, 0] for own in SQUARE])
        coarse = whole._replace(corners=places[torch.tensor([[0, 1, 4, 5], [4, 5, 2, 3]])])
        for mesh in (
            *variants_of(whole, fault),
            *variants_of(coarse, fault),
            coarse._replace(capped=~coarse.capped),
        ):
            least = by_mesh(anchor, mesh).nan_to_num(-1e9, 1e9, -1e9)
            assert_at_most(least, least_outward(case))
            proven += int((least > 1).sum())
    assert proven


@pytest.mark.parametrize("fault", FAULTS)
def test_no_response_overstates_a_margin(fault):
    proven = 0
    for case in cases(losses=["hinge"], noises=[0]):
        anchor, good = case.anchor, propose_response(case.anchor, Budget(1e11))
        fixed = good._replace(gains=0 * good.gains, mass=(anchor.center * anchor.dual)[good.used])
        for proposal in (*variants_of(good, fault, 4), fixed):
            if proposal.used.sum() == len(proposal.mass):
                least = response.Responded(anchor, proposal).least_outward()
                assert_at_most(least.nan_to_num(-1e9, 1e9, -1e9), least_outward(case))
                proven += int((least > 1).sum())
    assert proven


def test_a_response_is_nearly_exact_where_no_sample_changes_its_state():
    X, y = blobs(40, 20, separation=2)
    screener = Screener(X, y, 8)
    (anchor,) = screener.anchors(Box(0.999, 1.001))
    least = response.Responded(anchor, propose_response(anchor, Budget(1e11))).least_outward()
    assert (anchor.dual > 0.999).any()
    assert (anchor.side * anchor.margins - least).max() < 0.02


@pytest.mark.parametrize("fault", FAULTS)
def test_only_the_pairs_that_cannot_move_are_settled_at_once(fault):
    X, y = clusters(4, 12, spread=2, seed=3)
    screener, shift = Screener(X, y, 0.5, multi_class="ovo"), Box(0.5, 2)
    task, bounds, mass = screener.task, shift.bounds(screener.nominal), screener.fit.dual[0]
    weights = shift.worst(
        screener.nominal, torch.tensor(np.random.default_rng(0).normal(size=(12, 48)))
    )
    least = task.solve(weights, 0.5).margins.amin(0)
    good = unmoved_sides(task.pair_tables, bounds, 0.5, task.loss, 0, mass) > 0
    still = task.pair_tables.total((mass > 0.5).double())[task.pair_tables.pair] == 0
    assert 0 < (still & least.isfinite()).double().mean() < 0.75
    assert good[still & (least > 1.001)].all()
    spoilt = unmoved_sides(
        task.pair_tables, bounds, 0.5, task.loss, 0, Saboteur(fault, 0).spoil(mass)
    )
    assert (least[good | (spoilt > 0)] > 1).all()
