"""What bounds the work: the effort, a deadline, hopeless searches and the report's curve."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    RegionShift,
    Screener,
    load_certificate,
    screen_samples,
)
from drss_dl.screening import certifier, curve
from drss_dl.screening.problems import Method
from drss_dl.screening.rules import RULES
from drss_dl.screening.search import effort
from drss_dl.svm.losses import get_loss
from drss_dl.svm.pivoting import pivot
from drss_dl.svm.problem import Point, Problems, with_intercept
from tests.datasets import blobs
from tests.oracle import assert_safe


def wide(n=300, d=60, seed=0, apart=0.5):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 2
    return torch.tensor(rng.normal(size=(n, d)) / d**0.5 + np.eye(d)[0] * y[:, None] * apart), y


@pytest.fixture
def clock(monkeypatch):
    """It moves on by a second whenever it is read."""
    ticks = itertools.count(1)
    for module in (certifier, effort):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: float(next(ticks))))


@pytest.mark.parametrize("shift", [Box(0.8, 1.25), "classes"], ids=str)
@pytest.mark.parametrize("memory_limit", [None, 1])
def test_a_search_that_runs_out_of_time_is_safe_and_says_so(clock, shift, memory_limit, tmp_path):
    X, y = blobs(200)
    shift = GroupShift(y, 0.5, 2) if shift == "classes" else shift
    whole = screen_samples(X, y, 1, shift, memory_limit=memory_limit, advice=False)
    limited = [
        screen_samples(X, y, 1, shift, memory_limit=memory_limit, time_limit=seconds, advice=False)
        for seconds in (0, 4, 1e9)
    ]
    assert [own.timed_out for own in [*limited, whole]] == [True, True, False, False]
    assert limited[0].rate < whole.rate or memory_limit
    assert torch.equal(limited[2].removable, whole.removable)
    for own in limited[:2]:
        assert "time limit" in repr(own)
        assert not (own.removable & (own.margins <= 1)).any()
    assert_safe(max(limited[:2], key=lambda own: own.rate), X, y)
    limited[0].save(tmp_path / "certificate.safetensors")
    assert load_certificate(tmp_path / "certificate.safetensors").timed_out


@pytest.mark.parametrize("seconds", [-1, math.nan, "soon"])
def test_a_time_limit_is_a_number_of_seconds(seconds):
    with pytest.raises(InputError, match="time_limit"):
        screen_samples(*blobs(50), 1, Box(0.9, 1.1), time_limit=seconds)


def test_neither_a_loan_nor_a_renewal_passes_the_cap():
    budget = effort.Budget(10, cap=15)
    budget.spend(10)
    budget.renew()
    assert budget.left == 5
    with budget.overdraft(3):
        assert not budget.allows(6)
    assert budget.fell_short


def test_a_hopeless_search_leaves_most_of_its_budget(monkeypatch):
    X, y = wide(600, apart=0.2)
    groups = 2 * y + (X[:, 1] > 0).numpy()
    monkeypatch.setitem(certifier.CHOICES, "best", [r for r in RULES if r.name == "cells"])
    screener = Screener(X, y, 0.1)
    assert screener.certify(GroupShift(groups, 0.25, 4)).rate == 0
    assert screener.latest_work < 0.3 * effort.allowed_work(1, *X.shape)


def test_cells_spend_on_few_samples_in_proportion_to_their_number(monkeypatch):
    X, y = blobs(200)
    monkeypatch.setitem(certifier.CHOICES, "best", [r for r in RULES if r.name == "cells"])
    screener = Screener(X, y, 1)
    screener.certify(GroupShift(np.arange(200) % 5, 0.2, 5))
    assert 0 < screener.latest_work < 0.2 * effort.allowed_work(1, *X.shape)


def test_advice_on_wide_rows_names_the_head():
    X, y = wide()
    assert "head.dim=10" in screen_samples(X, y, 0.1, RegionShift(20, 0.5, 2), effort=0.01).advice
    assert "head" not in screen_samples(*blobs(200), 1, Box(0.5, 2), effort=0.001).advice


def test_the_curve_takes_no_more_work_than_its_certificate(monkeypatch):
    X, y = blobs(400)
    screener, works, screen = Screener(X, y, 1), [], curve.screen_problems
    certificate = screener.certify(GroupShift(np.arange(400) % 3, 0.5, 2))

    def counted(*terms):
        works.append((outcome := screen(*terms)).work)
        return outcome

    monkeypatch.setattr(curve, "LEAST_WORK", 0)
    monkeypatch.setattr(curve, "screen_problems", counted)
    rates = curve.scaled_rates(
        screener, certificate, [4, 0.5, 2], Method(RULES), screener.latest_work
    )
    assert sum(works) <= screener.latest_work
    assert rates[0.5] > rates[1] == certificate.rate >= rates.get(2, 0)


def test_a_smaller_shift_never_shows_a_lower_rate(monkeypatch):
    X, y = blobs(400)
    screener = Screener(X, y, 1)
    certificate = screener.certify(Box(0.8, 1.25))
    monkeypatch.setattr(curve, "LEAST_WORK", 0)
    for work in (1e8, 1e9, 1e10):
        rates = curve.scaled_rates(screener, certificate, [0.9], Method(RULES), work)
        assert rates.get(0.9, 1) >= certificate.rate > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_pivots_reach_the_optimum_from_that_of_other_weights(seed):
    X, y = wide(seed=seed)
    rows, loss = with_intercept(X) * torch.tensor(2.0 * y - 1)[:, None], get_loss("hinge")
    weights = torch.tensor(np.random.default_rng(seed).uniform(0.5, 2, (3, len(y))))
    first = Screener(X, y, 0.5).fit
    problems = Problems.untilted(rows.contiguous(), torch.ones(len(y)).double(), weights, 0.5, loss)
    (beta, dual), margins = pivot(problems, Point(first.beta[0], first.dual[0]))
    for own, found in zip(weights, beta, strict=True):
        torch.testing.assert_close(
            found, Screener(X, y, 0.5, own).fit.beta[0, 0], atol=1e-4, rtol=0
        )
    torch.testing.assert_close(margins, beta @ rows.T)
    assert 0 <= dual.min() <= dual.max() <= 1
