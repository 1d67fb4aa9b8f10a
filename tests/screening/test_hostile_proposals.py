"""Whatever the searches hand to the checker, it removes nothing that CVXPY needs."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import Screener
from drss_dl.screening.proof.blocks import BlockBound
from drss_dl.screening.proof.enclosure import Enclosure, Reach
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.proof.level_set import Trial
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.screening.proof.verdict import Proofs
from drss_dl.screening.proof.vertices import Vertices
from drss_dl.screening.search import level_set, plan
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.effort import Budget
from tests.datasets import LOSSES, SHIFTS, blobs
from tests.oracle import assert_safe

DOORS = [
    (Trial, "__init__"),
    (Trial, "enclose"),
    (BlockBound, "__init__"),
    (Enclosure, "shrink_box"),
    (Reach, "cut"),
    (Reach, "mix"),
    (Vertices, "add"),
    (GroupProof, "split"),
    (GroupProof, "check_level_sets"),
    (Proofs, "by_absorption"),
    (Proofs, "by_halves"),
]
FAULTS = ["random", "stale", "infeasible", "nan", "infinite", "timid", "greedy"]


class Saboteur:
    """Spoils a share of the values that pass through it."""

    def __init__(self, fault, seed):
        self.fault, self.random, self.seen, self.spoilt = fault, np.random.default_rng(seed), {}, 0

    def __call__(self, value):
        if isinstance(value, dict):
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self, value))
        if not isinstance(value, float | torch.Tensor) or self.random.uniform() > 0.2:
            return value
        self.spoilt += 1
        return (
            self.spoil(torch.tensor(value)).item()
            if isinstance(value, float)
            else self.spoil(value)
        )

    def spoil(self, value):
        noise = torch.tensor(self.random.normal(size=value.shape))
        if not value.is_floating_point():
            return value.where(noise < 1, value.flip(-1))
        earlier, self.seen[value.shape] = self.seen.get(value.shape, value), value.clone()
        return {
            "random": noise,
            "stale": earlier,
            "infeasible": value + 2 * noise.round(),
            "nan": value.masked_fill(noise > 1, torch.nan),
            "infinite": value.where(noise.abs() < 1.5, noise * torch.inf),
            "timid": 0.3 * value,
            "greedy": 3 * value,
        }[self.fault]


def sabotaged(anchor, saboteur):
    proofs = Proofs(anchor, Sphere(anchor).removable())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(level_set, "MAX_ROUNDS", 5)
        patch.setattr(level_set.Region, "worth_mixing", lambda self, count, work: count // 2)
        for owner, name in DOORS:
            door = getattr(owner, name)
            patch.setattr(owner, name, lambda self, *given, door=door: door(self, *saboteur(given)))
        with suppress(RuntimeError, ValueError):  # a search may choke on what comes back
            plan.search(proofs, anchor.spare > 0, Budget(6e9))
        with suppress(RuntimeError):  # a spoilt mask no longer fits the other shapes
            if proposal := propose_absorption(anchor, Budget(1e9)):
                proofs.by_absorption(proposal)
    return proofs.removable()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_no_proposal_removes_a_needed_sample(fault):
    totals = Counter()

    @given(
        st.sampled_from(list(SHIFTS)), st.sampled_from(LOSSES), st.integers(0, 999), st.booleans()
    )
    def attempt(kind, loss, seed, bad_anchor):
        X, y = blobs(40, 2, seed)
        screener, shift, saboteur = (
            Screener(X, y, 1, loss=loss),
            SHIFTS[kind](0.2, y),
            Saboteur(fault, seed),
        )
        (anchor,) = screener.anchors(shift)
        if bad_anchor:
            anchor = replace(anchor, beta=saboteur(anchor.beta), dual=saboteur.spoil(anchor.dual))
        certificate = screener.certify(shift, "sphere")
        removable = sabotaged(anchor, saboteur)
        assert_safe(replace(certificate, removable=removable), X, y, targets=1, draws=1)
        totals.update(
            spoilt=saboteur.spoilt, beyond=int((removable & ~certificate.removable).sum())
        )

    attempt()
    assert totals["spoilt"] > 20
    assert totals["beyond"] > 0  # so the checker did accept some of it
