"""The checker of a renewal, against its page."""

from dataclasses import replace

import pytest
import torch

from drss_dl import Box
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.guard import Fence, Guard, room_used
from drss_dl.screening.proof.optima import Enclosed
from drss_dl.screening.proof.renewal import Fences, _stretch, carries_over
from drss_dl.svm.classes import ClassLayout


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def unshrunk(fence, beta):
    return tensor(1.0)


def discs(*centers, error=0.0):
    """A guard whose fences are discs of radius 1."""
    count = len(centers)
    factor = torch.eye(2).double().expand(1, count, 2, 2)
    return Guard(tensor([centers]), factor, tensor([[error] * count]), None, None)


def ball(center, radius=0.0):
    return Body.around(tensor(center), radius)


def region(*bodies, covers=(), halves=(), claim="", problem=0):
    return Enclosed(problem, None, [(2, own) for own in bodies], (), (), halves, claim, covers)


@pytest.mark.parametrize("theta", [1.0, 0.6])
@pytest.mark.parametrize("part", ["ball", "factor", "edges", "drift", "ellipsoid", "its error"])
def test_each_part_of_a_piece_is_paid_for_and_little_more(part, theta):
    draw = torch.Generator().manual_seed(0)
    center, matrix, lower = (
        torch.randn(own, generator=draw).double() for own in (2, (2, 2), (2, 2))
    )
    fence = Fence(theta * center[None], lower[None], tensor([0.05]))
    fences = Fences(fence, 1, lambda *_: tensor(theta))
    angles = torch.linspace(0, 7, 999).double()
    units, none = torch.stack([angles.cos(), angles.sin()], 1), matrix[:0]
    moves = {
        "factor": units @ matrix,
        "ellipsoid": units @ matrix.T,
        "edges": units.sign() @ matrix,
    }
    if part in ("ellipsoid", "its error"):
        own = Ellipsoids(
            center[None], matrix[None] * (part == "ellipsoid"), tensor([part == "its error"])
        )
        found = fences.used_by_ellipsoids(own)
    else:
        widening = (matrix if part == name else none for name in ("factor", "edges"))
        body = Body.around(center, float(part == "ball"), *widening)
        found = fences.used_by_body(body, float(part == "drift"))
    points = center + moves.get(part, units)
    attained = room_used(fence, theta * points[:, None]).max()
    assert attained <= found <= 1.25 * attained


def test_the_spectral_norm_is_bounded_at_any_scale():
    for scale in (1e-100, 1, 1e100):
        matrices = (
            scale * torch.randn(50, 6, 4, generator=torch.Generator().manual_seed(0)).double()
        )
        ratios = _stretch(matrices) / torch.linalg.matrix_norm(matrices, 2)
        assert 1 <= ratios.min() <= ratios.max() < 1.05
    assert _stretch(torch.zeros(3, 3).double()) == 0


def test_each_piece_needs_some_fence_and_each_half_needs_some_body():
    fences = Fences.of(discs([0, 0], [3, 0]), 0, unshrunk)
    both, stray = ball([[0.5, 0], [3, 0.2]]), ball([[0, 0], [1.5, 0]])
    assert fences.used_by(region(both, stray)) == pytest.approx(0.5)
    assert fences.used_by(region(stray)) == pytest.approx(1.5)
    assert fences.used_by(region(halves=[(region(both), region(stray))])) == pytest.approx(1.5)
    assert fences.used_by(region(covers=[Ellipsoids.at(both.centers)]), 0.1) == pytest.approx(
        0.6, 0.02
    )
    assert fences.used_by(region()) == fences.used_by(region(ball([torch.nan, 0]))) == torch.inf


def test_a_shrink_counts_only_on_the_fences_own_side():
    for side, point, used in ((1, 6.0, 0), (1, 1.0, 2), (-1, 1.0, 0), (-1, 6.0, 3)):
        guard = replace(discs([3, 0]), side=side)
        fences = Fences.of(guard, 0, lambda *_, own=point: tensor(3 / own))
        assert fences.used_by(region(ball([point, 0]))) == pytest.approx(used, abs=1e-9)


def test_it_takes_every_guard_every_problem_and_means_that_keep_to_their_sides():
    rows = tensor([[0.5, 0], [-0.5, 0], [1.0, 0]])
    claim = Claim(
        ClassLayout(torch.tensor([1, 0, 1]), 2, "ovr"),
        torch.ones(3).double(),
        Box(1, 1),
        1.0,
        None,
        rows,
    )
    own, near, far = region(ball([1, 0], 0.3), claim=claim.name), discs([1, 0.5]), discs([1, 0.8])

    def holds(guards, errors=None, regions=(own,)):
        return carries_over(claim, regions, guards, errors and tensor(errors), unshrunk)

    assert holds([near])
    assert not holds([near, far])
    assert not holds([discs([1, 0.5], error=0.2)])
    assert not holds([near], regions=())
    assert holds([near], [1e-12, 1e-12, 0])
    assert not holds([near], [1e-12, 0, 1e-12])  # whose margin is about 1
    assert not holds([near], [1e-3, 0, 0])
    for other in (replace(own, claim="another"), replace(own, problem=1)):
        with pytest.raises(RuntimeError, match="other terms"):
            holds([near], regions=[other])


def test_edges_that_oppose_each_other_still_add_up():
    body = Body.around(tensor([0, 0]), 0.0, tensor([[0, 0]]), tensor([[0.3, 0], [-0.3, 0]]))
    assert Fences.of(discs([0, 0]), 0, unshrunk).used_by_body(body) == pytest.approx(0.6)


def test_a_fence_needs_its_clearance_and_the_drift_counts_for_the_longest_row():
    rows, layout = tensor([[3, 0], [1e-9, 0]]), ClassLayout(torch.tensor([1, 0]), 2, "ovr")
    claim = Claim(layout, torch.ones(2).double(), Box(1, 1), 1.0, None, rows)

    def holds(way, errors=None):
        regions = [region(ball([1, -way]), claim=claim.name)]
        return carries_over(claim, regions, [discs([1, 0.5])], errors and tensor(errors), unshrunk)

    assert holds(0.5 - 1e-5)
    assert not holds(0.5 - 1e-8)
    assert holds(0.3, [1e-14, 0])  # a mean that stays outside the margin
    assert not holds(0.3, [2e-7, 0])


def test_the_least_over_a_cover_is_that_of_its_worst_ellipsoid():
    rows, points = tensor([[1, 0]]), tensor([[2, 0], [5, 0]])
    assert region(covers=[Ellipsoids.at(points)]).least(rows).item() == pytest.approx(2)
    spoilt = Ellipsoids.at(points * torch.nan)
    assert region(ball([1, 0]), covers=[spoilt]).least(rows).item() == pytest.approx(1)
