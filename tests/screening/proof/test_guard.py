"""The guard's fences, against their page."""

import pytest
import torch

from drss_dl.screening.proof.guard import build_fence, holds, room_used
from drss_dl.screening.search.guard import best_shrink, enclosing_factor
from tests.screening.proof.cases import assert_at_most, cases


@pytest.mark.parametrize("fault", ["none", "random", "singular", "nan", "far centre"])
def test_a_fence_bounds_every_margin_whatever_is_proposed(fault):
    passed = 0
    for case in cases(["l2"], noises=[0]):
        center, d = case.anchor.beta, len(case.anchor.beta)
        rows = torch.cat([case.anchor.rows, 3 * case.draw(20, d) / center.norm()])
        rows = rows[rows @ center > 1.1]
        lower = enclosing_factor(rows, center)
        lower = {
            "random": case.draw(d, d),
            "singular": lower * torch.arange(d),
            "nan": lower * torch.nan,
        }.get(fault, lower)
        fence, levels, rooms = build_fence(
            rows, center / 9 if fault == "far centre" else center, lower
        )
        betas = center + center.norm() * case.draw(500, 1, d) * case.uniform(500, 1, 1) ** 2
        margins = betas[:, 0] @ rows.T
        if fence.error.isfinite():
            assert_at_most(1 + rooms * (1 - room_used(fence, betas, levels)), margins)
        for beta, least in zip(betas[:60, 0], margins.amin(1), strict=False):
            for shrink in (best_shrink(fence, beta), 3 * case.draw(1)[0]):
                passed += (verdict := holds(fence, beta, shrink))
                assert least >= 1 or not verdict
        assert not holds(fence, center / 100, torch.tensor(100.0))
        assert not holds(fence, -center, torch.tensor(-1.0))
    assert (passed > 20) == (fault in ("none", "random"))


def test_one_row_inside_the_margin_voids_the_fence():
    rows, center = torch.tensor([[3.0, 0], [0, 0.5]]).double(), torch.ones(2).double()
    assert not holds(build_fence(rows, center, torch.eye(2))[0], center, torch.tensor(1.0))
