"""How the checker joins its rules' findings, with stand-ins for the rules."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from drss_dl import Box, GroupShift, Screener
from drss_dl.screening.proof import rectangles, response, verdict
from drss_dl.screening.proof.assurance import Deleted, Terms, assure_by_guards
from drss_dl.screening.proof.guard import Finding
from drss_dl.screening.proof.verdict import Proofs
from tests.datasets import blobs

X, Y = blobs(6, 2)


def flags(*positions):
    return torch.isin(torch.arange(6), torch.tensor(positions))


def proofs_of(shift):
    return Proofs(Screener(X, Y, 1).anchors(shift)[0], flags(0))


@pytest.mark.parametrize(
    ("rule", "method"), [(rectangles, "by_rectangles"), (response, "by_response")]
)
def test_a_rule_adds_the_samples_that_clear_the_floor(rule, method, monkeypatch):
    least = torch.tensor([0, 1.1, 1, 1 + 1e-7, torch.nan, 0], dtype=torch.float64)
    monkeypatch.setattr(rule, "least_margins", lambda *_: least)
    getattr(proofs := proofs_of(Box(0.9, 1.1)), method)(None)
    assert torch.equal(proofs.removable(), flags(0, 1))


def test_a_sample_must_be_proven_in_both_halves(monkeypatch):
    def sphere(anchor):
        lower = anchor.shift.high[0] == 1
        return SimpleNamespace(removable=lambda: flags(1, 2) if lower else flags(2, 3))

    def solve(half):
        return proofs.anchor.beta, proofs.anchor.dual

    monkeypatch.setattr(verdict, "Sphere", sphere)
    proofs = proofs_of(GroupShift(Y, 0.5, 2))
    assert proofs.by_halves(0, 9.0, solve) == proofs_of(Box(0.5, 2)).by_halves(0, 1.0, solve) == []
    assert torch.equal(proofs.by_halves(0, 1.0, solve)[0].removable(), flags(0, 1, 2))
    assert torch.equal(proofs.removable(), flags(0, 2))


@dataclass
class Fixed:
    finding: Finding

    def check(self, *_):
        return self.finding


def assured(findings, accurate=True):
    fit = SimpleNamespace(
        beta=torch.zeros(1), loss=None, is_accurate=lambda: accurate, gap=lambda: 1
    )
    deleted = Deleted(list(map(Fixed, findings)), True, 3.0, torch.arange(9))
    found = assure_by_guards(fit, deleted, None)
    return found.assurance, round(found.excess, 6), found.restore is not None and len(found.restore)


def test_checked_needs_every_guard_and_an_accurate_solve():
    holds = Finding(True, torch.zeros(1), torch.arange(0))
    fails = Finding(False, torch.tensor([2.0]), torch.arange(2))
    assert assured([holds, holds]) == ("checked", 0, False)
    assert assured([holds], accurate=False) == ("unproven", 1, 0)
    assert assured([], accurate=False) == ("unproven", 1, 9)
    assert assured([holds, fails]) == ("unproven", 7, 2)
    assert assured([fails, fails._replace(doubtful=None)]) == ("unproven", 13, 9)


def test_certified_needs_the_same_samples_and_pays_for_any_overshoot():
    nominal, seen = torch.ones(3).double(), []
    terms = Terms(Box(0.5, 2), 1.0, nominal, nominal > 0)
    assert "added samples" in terms.why_not_covered(torch.ones(4).double(), 1.0)
    assert "added samples" in terms._replace(shift=None).why_not_covered(nominal, 1.0)
    weights = nominal.new_tensor([0.5 - 1e-10, 1, 2 + 2e-10])
    terms.certifies(SimpleNamespace(weights=weights, lam=1.0, is_accurate=seen.append))
    torch.testing.assert_close(seen[0], nominal.new_tensor([1e-10, 0, 2e-10]), atol=1e-14, rtol=0)
