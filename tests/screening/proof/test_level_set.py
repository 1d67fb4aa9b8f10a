"""Each step of the level-set rule, against its own definition."""

from dataclasses import replace

import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import Box, Screener
from drss_dl.screening.proof.level_set.enclosure import Enclosure, Reach
from drss_dl.screening.proof.level_set.objective import Objective
from drss_dl.screening.proof.level_set.ranges import LevelSet, Trial
from drss_dl.screening.proof.level_set.surrogate import Axes, Choices, Guess, Premises, checked_axes
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.shape import minimise
from drss_dl.screening.search.level_set.survey import Survey
from drss_dl.screening.search.level_set.tuning import Tuning, choose, chords, missing_curvature
from drss_dl.svm.losses import get_loss
from tests.datasets import LOSSES, blobs
from tests.screening.proof.cases import assert_at_most, boundary, cases, held


def value(objective, moves):
    """F at each row Δ."""
    x = torch.linalg.solve(objective.basis, moves.T).T
    losses = objective.loss.value(objective.thresholds - x @ objective.rows.T) @ objective.weights
    return losses + x.square().sum(-1) / 2 - x @ objective.tilt + objective.constant


def extent(rows, moves):
    return (torch.cat([-rows, rows]) @ moves.T).amax(1).relu()


@pytest.mark.parametrize("wild", [False, True])
def test_the_surrogate_lies_under_the_work_of_any_weights_within_the_guess(wild):
    for case in cases():
        anchor, (n, d) = case.anchor, case.anchor.rows.shape
        moves = case.draw(60, d) * case.uniform(60, 1) * (0.03 + case.uniform(1)) + 0.1 * case.draw(
            d
        )
        guess = Guess(case.draw(n) > 0, extent(anchor.rows, moves), moves.norm(dim=1).max())
        premises = Premises(anchor, guess)
        k = len(premises.which)
        choices = choose(premises, guess.reach, [Tuning()], None)[0]._replace(softened=case.draw(k))
        if wild:
            choices = Choices(case.draw(k), case.draw(k) > 0, 2 * case.draw(k))
        axes = chords(
            missing_curvature(premises, [premises.bound(choices)])[0],
            lambda rows, m=moves: extent(rows, m),
        )
        if wild:  # a negative curvature would be a credit
            axes = Axes(
                torch.cat([axes.rows, case.draw(1, d)]),
                None,
                torch.cat([axes.curvature, -case.uniform(1)]),
            )
            axes = axes._replace(reach=extent(axes.rows, moves))
        z = moves @ anchor.rows.T
        work = -anchor.loss.best_dual(1 - anchor.margins - z) * z
        least = (anchor.shift.worst(anchor.nominal, -work) * work).sum(1)
        least += anchor.lam * (moves * (moves + anchor.beta)).sum(1)
        assert_at_most(value(Trial(anchor, guess, choices, axes).objective, moves), least)


@pytest.mark.parametrize("loss", [get_loss(name) for name in LOSSES], ids=LOSSES)
@given(st.floats(-3, 3), st.floats(-3, -0.01), st.floats(0.01, 3), st.booleans())
def test_the_minorants_lie_under_the_work_and_the_loss(loss, t, low, high, curved):
    z = torch.linspace(low, high, 501, dtype=torch.float64)
    t, low, high = (torch.tensor(value, dtype=torch.float64) for value in (t, low, high))
    work = -loss.best_dual(t - z) * z
    constant, linear, quadratic, kink = loss.work_minorant(t, low, high, torch.tensor(curved))
    assert_at_most(constant + linear * z + quadratic * z**2 + kink * loss.value(t - z), work)
    assert loss.least_work(t, high) <= work.min().clamp(max=0) + 1e-12
    constant, linear, quadratic = loss.parabola(t, low, high)
    assert_at_most(constant + linear * z + quadratic * z**2, loss.value(t - z))


@pytest.mark.parametrize("noise", [0, 0.05, 3])
def test_every_bound_of_an_enclosure_holds_whatever_is_proposed(noise):
    for case in cases(["l2"], noises=[0]):
        loss, k, basis = case.anchor.loss, len(case.anchor.rows), case.draw(2, 2)
        parts = 2 * case.draw(k, 2), case.draw(k), case.uniform(k), 3 * case.draw(2)
        objective = Objective(*parts, torch.tensor(0.0).double(), loss, basis)
        center, dual = minimise(objective)
        objective = objective._replace(constant=-value(objective, (basis @ center)[None])[0] - 0.5)
        edge = boundary(lambda p, f=objective: value(f, p) <= 0, basis @ center, case.draw(400, 2))

        def evidence(directions, case=case, objective=objective, edge=edge):
            points = torch.linalg.solve(objective.basis, edge[(directions @ edge.T).argmax(1)].T).T
            duals = objective.loss.best_dual(objective.thresholds - points @ objective.rows.T)
            return duals + noise * case.draw(*duals.shape), points + noise * case.draw(
                *points.shape
            )

        box, rows = (
            Enclosure(objective, dual + noise * case.draw(k), case.draw(2, 2), case.draw(2, 2)),
            case.draw(9, 2),
        )
        assert_at_most(extent(rows, edge), Reach(box, rows)[:].relu())
        box.shrink_box(*evidence(box.faces @ basis.inverse()), passes=3)
        assert_at_most(edge.norm(dim=1), box.radius)
        reach, sides, exact = (
            Reach(box, rows),
            torch.arange(18),
            (torch.cat([-rows, rows]) @ edge.T).amax(1),
        )
        assert_at_most(exact, reach[:])
        reach.cut(sides[::2] - 18, *evidence(reach.directions(sides[::2])))
        assert_at_most(exact, reach[:])
        for _ in range(3):
            reach.mix(sides, sides[::2], case.draw(18, 9) * (case.draw(18, 9) > 0.5))
        assert_at_most(exact, reach[:])
        reach[:].zero_()
        assert_at_most(exact, reach[:])


def trial_of(anchor, reach=1.0, radius=None, along=None, softened=0.0):
    """A guess that is confirmed, unless an argument narrows it."""
    n, proof = len(anchor.rows), LevelSet(anchor)
    reach = reach * torch.ones(2 * n) * anchor.norms.repeat(2)
    guess = Guess(torch.ones(n, dtype=torch.bool), reach, torch.tensor(radius or 9.0))
    premises = Premises(anchor, guess)
    choices = choose(premises, reach / 5, [Tuning()], None)[0]
    choices = choices._replace(softened=choices.softened + softened)
    axes = chords(
        missing_curvature(premises, [premises.bound(choices)])[0],
        lambda rows: torch.full([2 * len(rows)], along or 1.0),
    )
    assert len(axes.rows) or softened
    trial = Trial(anchor, guess, choices, axes)
    region = Survey(trial, Budget(1e12))
    region.tighten(trial.margins, torch.arange(2 * n))
    region.along(axes.rows)
    return proof, trial, region


@pytest.fixture(scope="module")
def anchor():
    return Screener(*blobs(100, 2, separation=1), 0.03).anchors(Box(0.99, 1.01))[0]


def test_a_guess_that_holds_its_region_is_confirmed(anchor):
    proof, trial, _ = trial_of(anchor)
    before = held(proof).sum()
    proof.reach.zero_(), proof.radius.zero_()
    assert not LevelSet(replace(anchor)).confirm(trial)
    assert held(proof).sum() == before
    assert proof.confirm(trial)
    assert held(proof).sum() > before + 10
    assert_at_most(trial.margins[:], proof.reach)
    assert_at_most(trial.enclosure.radius, proof.radius)
    for rows in (trial.axes.rows, 3 * trial.axes.rows):
        assert_at_most(
            extent(rows, trial_of(anchor)[2].extreme_points(rows) / 2), proof.along(rows)
        )


FALLS, RISES = (torch.arange(200) < 100), (torch.arange(200) >= 100)


@pytest.mark.parametrize(
    "narrowed",
    [
        lambda spare: {"radius": 1e-3},
        lambda spare: {"along": 1e-3},
        lambda spare: {"reach": torch.where(FALLS & (spare > 3).repeat(2), 1e-3, 1)},
        lambda spare: {"reach": torch.where(RISES & (spare < -1).repeat(2), 1e-3, 1)},
        lambda spare: {
            "reach": torch.where(RISES & (spare > 0).repeat(2), 1e-3, 1),
            "softened": 0.01,
        },
    ],
    ids=["radius", "axes", "falls", "rises inside", "rises of the softened"],
)
def test_each_limit_of_a_guess_must_be_confirmed(anchor, narrowed):
    proof, trial, _ = trial_of(anchor, **narrowed(anchor.spare))
    assert not proof.confirm(trial)
    proof.collect()
    assert torch.equal(proof.reach, LevelSet(anchor).reach)


def test_a_function_that_is_not_convex_is_rejected(anchor):
    _, trial, _ = trial_of(anchor)
    guess = Guess(anchor.spare > 0, trial.premises.reach, trial.premises.radius)
    choices = choose(trial.premises, guess.reach / 5, [Tuning()], None)[0]
    rejected = Trial(
        anchor, guess, choices, trial.axes._replace(curvature=0 * trial.axes.curvature)
    )
    assert rejected.objective is None
    assert not LevelSet(anchor).confirm(rejected)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_searches_come_close_to_a_regions_true_reach(anchor, mixed, monkeypatch):
    _, trial, _ = trial_of(anchor)
    region, sides, objective = Survey(trial, Budget(1e12)), torch.arange(200), trial.objective
    if mixed:
        monkeypatch.setattr(region, "worth_mixing", lambda count, work: count)
        monkeypatch.setattr("drss_dl.screening.search.level_set.survey.FACES", 60)
        region.push_below(sides, torch.full([200], -torch.inf), work=0.0)
    else:
        region.tighten(trial.margins, sides)
    rows, thresholds, weights, tilt, constant = (part.numpy() for part in objective[:5])
    x = cp.Variable(3)
    level = weights @ cp.pos(thresholds - rows @ x) + cp.sum_squares(x) / 2 - tilt @ x <= -constant
    for side in sides[1::67]:
        aim = (trial.margins.directions(side[None]) @ objective.basis)[0].numpy()
        exact = cp.Problem(cp.Maximize(aim @ x), [level]).solve()
        assert exact - 1e-6 <= trial.margins[side] <= (2 if mixed else 1.1) * exact


def test_limits_are_stretched_to_hold_the_anchor(anchor):
    """The segment argument starts there. NaN counts as zero."""
    bad, everything = torch.tensor([-1.0, torch.nan]), torch.ones(100, dtype=torch.bool)
    for radius in bad:
        premises = Premises(anchor, Guess(everything, bad.repeat(100), radius))
        assert (premises.reach.eq(0).all(), premises.radius) == (True, 0)
        assert (premises.low < 0).all()
        assert (premises.high > 0).all()
    axes = checked_axes(Axes(bad.view(2, 1), bad.repeat(2), bad), 1)
    assert [part.tolist() for part in axes] == [[[-1], [0]], [0] * 4, [0] * 2]


def test_bounds_along_other_rows_are_never_those_of_the_last_ones(anchor):
    _, trial, _ = trial_of(anchor)
    rows = trial.axes.rows
    assert torch.equal(trial.along(5 * rows).rows, 5 * rows)
    assert trial.along(rows * torch.nan).rows.eq(0).all()


def test_a_limit_that_is_already_proven_needs_no_confirming(anchor):
    proof, trial, _ = trial_of(anchor)
    assert proof.confirm(trial)
    narrow = trial_of(anchor)[1]
    narrow.premises.radius = proof.radius
    assert proof.confirm(narrow)


def test_an_axis_adds_exactly_its_chord(anchor):
    _, trial, _ = trial_of(anchor)
    premises, axes, moves = trial.premises, trial.axes, anchor.rows[:9]
    bound = premises.bound(choose(premises, premises.reach / 5, [Tuning()], None)[0])
    axes = axes._replace(reach=torch.arange(1.0, 1 + len(axes.reach)).double())
    once, twice = (
        value(premises.objective(bound, axes._replace(curvature=f * axes.curvature)), moves)
        for f in (1, 2)
    )
    along, (backward, forward) = moves @ axes.rows.T, axes.reach.view(2, -1)
    torch.testing.assert_close(
        twice - once,
        ((along + backward) * (along - forward)) @ axes.curvature,
        atol=1e-6,
        rtol=1e-6,
    )
