"""The checkers of pairs.md, response.md and many-groups.md, beside a plain copy of each page."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from drss_dl import Box, GroupShift, Screener
from drss_dl.screening.proof import response
from drss_dl.screening.proof.kernels import kernel_slack
from drss_dl.screening.proof.level_set.surrogate import Choices, Guess, Premises
from drss_dl.screening.proof.pairs import rectangles, unmoved
from drss_dl.svm.losses import get_loss
from tests.datasets import LOSSES, blobs, clusters, memberships

POINTS = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0], [0.5, 1]]).double()
CELLS = torch.tensor([[0, 1, 4, 5], [4, 5, 2, 3]])
ALONG = np.array([[4, 0, 0, 0], [2, 1, 1, 0], [0, 1, 1, 2], [0, 0, 0, 4]]).reshape(4, 2, 2) / 4


def anchor_of(shift, loss="hinge", n=14, d=2):
    X, y = blobs(n, d, separation=1)
    weights = np.random.default_rng(1).uniform(0.5, 2, n)
    return Screener(X, y, 1.7, weights, loss).anchors(shift(y))[0]


@pytest.mark.parametrize(("noise", "error"), [(0, 0), (0, 1e-5), (0.3, 0)])
def test_unmoved(noise, error, monkeypatch):
    X, y = clusters(3, 60, d=2, spread=5, seed=2)
    screener, lam = Screener(X, y, 2.0, multi_class="ovo"), 2.0
    task, bounds = screener.task, Box(0.95, 1.1).bounds(screener.nominal)
    mass = screener.fit.dual[0] + noise * torch.tensor(
        np.random.default_rng(0).normal(size=(3, 180))
    )
    mass[:, -1], norms = torch.nan, task.features.norm(dim=1)
    expected = torch.full_like(mass, torch.inf)
    for members, signs, slots in map(task.problem, range(3)):
        rows, u = (
            task.features[members] * signs[:, None],
            mass[slots, members].nan_to_num(0).clamp(0, 0.95),
        )
        s = 1 - rows @ (u @ rows) / lam
        gap = (1.1 - u) @ s.relu() + u @ (-s).relu()
        expected[slots, members] = 1 - s - norms[members] * (gap / lam).sqrt()
    margins, reach = unmoved.margins_and_reach(task.pair_tables, bounds, lam, norms, mass)
    torch.testing.assert_close(margins - reach, expected, atol=1e-4, rtol=0)
    sides, squared = (
        unmoved.unmoved_sides(task.pair_tables, bounds, lam, get_loss(loss), error, mass)
        for loss in LOSSES
    )
    reach = reach + 1e-6 + kernel_slack(norms, error, bounds[1], lam, task.loss)
    assert torch.equal(sides.double(), (margins - 1).sign() * ((margins - 1).abs() > reach))
    assert not squared.any()
    assert noise or sides[~task.pair_tables.idle].any()
    for near in (1 + 5e-7, 1 - 5e-7):
        found = torch.full_like(mass, near), 0 * reach
        monkeypatch.setattr(unmoved, "margins_and_reach", lambda *_, found=found: found)
        assert not unmoved.unmoved_sides(task.pair_tables, bounds, lam, task.loss, 0, mass).any()


@pytest.mark.parametrize(("loss", "low"), list(product(LOSSES, [[1, 1.5], [0, 3]])))
def test_rectangles(loss, low):
    anchor = anchor_of(lambda y: GroupShift(y, low, [2, 3]), loss)
    chart = rectangles.chart_of(anchor)
    weights = chart.factors(POINTS) @ chart.basis
    capped = anchor.dual > 0.99
    mass = weights * anchor.dual + 0.2 * torch.tensor(np.random.default_rng(0).normal(size=(6, 14)))
    u = mass.relu().where(weights > 0, 0)
    u = weights.where(capped, u.minimum(weights)) if loss == "hinge" else u
    s = 1 - u @ anchor.rows @ anchor.rows.T / anchor.lam
    damping = anchor.loss.dual_curvature / 2 * (u**2 / weights).nan_to_num(0).sum(1)
    gaps = weights @ anchor.loss.value(s).T - u @ s.T + damping[:, None]
    expected = torch.full([14], torch.inf).double()
    for cell in CELLS:
        own = ((gaps + gaps.T) / 2)[cell][:, cell].numpy().reshape(2, 2, 2, 2)
        radius = (np.einsum("aik,bjl,ijkl->ab", ALONG, ALONG, own).max() / anchor.lam) ** 0.5
        expected = expected.minimum(
            ((1 - s[cell]) * anchor.side).amin(0) - radius * anchor.rows.norm(dim=1)
        )
    samples = torch.cat([torch.arange(14), torch.arange(14, 28)])  # each is named twice
    given = mass.where((mass > 0) | (mass < -0.1), torch.nan).repeat(1, 2)
    mesh = rectangles.Mesh(POINTS.where(POINTS < 1, 7), CELLS + 6, capped, samples, given)

    def least(anchor, mesh):
        return rectangles.Rectangles(anchor, mesh).least(anchor.outward(slice(None)))

    torch.testing.assert_close(least(anchor, mesh), expected, atol=1e-7, rtol=0)
    for unfit in (mesh._replace(corners=CELLS[:1]), mesh._replace(corners=CELLS[:, [0, 2, 1, 3]])):
        assert (least(anchor, unfit) == -torch.inf).all()
    assert (least(replace(anchor, shift=Box(1, 2)), mesh) == -torch.inf).all()


@pytest.mark.parametrize("cells", [[[0, 1, 4, 3], [4, 3, 2, 3]], [[0, 4, 2, 3], [4, 1, 3, 3]]])
@pytest.mark.parametrize("point", [[0, 0.5], [0.5, 0], [1, 0.5], [0.5, 1], [0.5, 0.5]])
def test_cells_whose_signs_cancel_must_still_be_rectangles(cells, point):
    points = torch.cat([POINTS[:4], POINTS.new_tensor([point])])
    assert not rectangles.covers_square(points, torch.tensor(cells))


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.02), (1, 0.3), (2, 3), (3, 0.001)])
def test_response(seed, noise):
    anchor, random = anchor_of(lambda y: Box(0.95, 1.1), n=10, d=6), np.random.default_rng(seed)
    used, lam, A = anchor.margins < anchor.margins.sort().values[7], anchor.lam, anchor.rows
    c, low, rows, eye = (
        anchor.center[used],
        0.95 * anchor.nominal[used],
        A[used],
        torch.eye(7).double(),
    )

    def draw(*shape):
        return torch.tensor(random.normal(size=shape))

    def swing(vectors):
        return vectors.abs() @ (c - low)

    given = c * anchor.dual[used] + noise * draw(7), noise * draw(7, 7), 0.5 + draw(7) / 2
    given[1][0, 1] = 0
    mass, share = given[0].relu().minimum(c), given[2].clamp(0, 1)
    dual, kept = mass / c, torch.ones(7).double()
    for part, base, own in [(dual, mass, given[1]), (1 - dual, c - mass, eye - given[1])]:
        lacking = (swing(own) - base).relu()
        kept = kept.minimum((part * low / (part * low + lacking)).nan_to_num(1))
    J = kept[:, None] * given[1] + ((1 - kept) * dual).diag()
    s, Y = 1 - A @ (mass @ rows) / lam, -A @ rows.T @ J / lam
    fall = swing(Y)
    upper = (share * fall[used]).maximum(s[used] + (1 - share) * fall[used])
    gap = anchor.high[~used] @ (s + fall)[~used].relu()
    for p, x, q, y in [
        (mass, J, upper - s[used], (share - 1)[:, None] * Y[used]),
        (c - mass, eye - J, upper, share[:, None] * Y[used]),
    ]:
        by_means = (2 * p * q + swing(q[:, None] * x + p[:, None] * y)) ** 2 / (4 * p * q)
        gap += (
            ((p + swing(x)) * (q + swing(y))).fmin(by_means.where(p * q > 1e-100, torch.inf)).sum()
        )
    radius, pins = (gap / lam).sqrt(), (mass - swing(J)).minimum(c - mass - swing(eye - J))
    miss, held, pins = (s.abs() + fall)[used][pins > 1e-9], rows[pins > 1e-9], pins[pins > 1e-9]
    distance = A.norm(dim=1) * radius
    if len(pins):
        penalty = (len(pins) * miss**2 + (gap / pins) ** 2) / radius**2
        x = torch.linalg.solve(held @ held.T + penalty.diag(), held @ A.T).T
        rest = (A - x @ held).norm(dim=1) * radius
        distance = distance.minimum(x.abs() @ miss + gap * (x.abs() / pins).amax(1) + rest)
    given[1][0, 1] = torch.nan
    proposal = response.Response(
        used, given[0].where((given[0] > 0) | (seed % 2 == 0), torch.nan), *given[1:]
    )
    torch.testing.assert_close(
        response.Responded(anchor, proposal).least_outward(),
        (1 - s) * anchor.side - fall - distance,
        atol=1e-6,
        rtol=0,
    )
    for unfit in (
        (replace(anchor, loss=get_loss("squared_hinge")), proposal),
        (anchor, proposal._replace(used=used & False)),
    ):
        assert (response.Responded(*unfit).least_outward() == -torch.inf).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_by_groups(loss):
    shares, random = torch.tensor(memberships(14)), np.random.default_rng(0)
    anchor = anchor_of(lambda y: GroupShift(shares, 0.6, [2, 1.5, 3]), loss)
    anchor = replace(anchor, dual=anchor.dual + 0.1 * torch.tensor(random.normal(size=14)))
    premises = Premises(anchor, Guess(torch.ones(14).bool(), torch.ones(28), torch.tensor(3.0)))
    spans, zeros = torch.tensor([0.5, -2, 1]).double(), torch.zeros(14).double()
    bound = premises.bound(Choices(zeros + 1, zeros.bool(), zeros, spans))
    (low, high), t = anchor.shift.bounds(anchor.nominal), 1 - anchor.margins
    work = anchor.loss.work_minorant(t, premises.low, premises.high, zeros.bool())
    pulls = (
        (shares * anchor.nominal[:, None]).T
        @ anchor.scaled_rows
        * torch.tensor([[0.7], [0.45], [1.2]])
    )
    cost = (high - low) @ anchor.loss.gap(t, anchor.dual) + 1.75
    matrix = 1.7 * torch.eye(3) - pulls.T @ (pulls / (2 * spans.abs()[:, None]))
    found = bound.terms.linear, bound.terms.kink, bound.cost, premises.quadratic(bound)
    expected = (
        low * work.linear + (low - anchor.center) * anchor.dual,
        low * work.kink,
        cost,
        matrix,
    )
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)
