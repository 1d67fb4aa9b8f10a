"""Whatever the searches hand to the checker, it removes nothing that CVXPY needs."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from drss_dl import GroupShift, screen_samples
from drss_dl.screening import problems, rules, samples, stream
from drss_dl.screening.plan import Rule
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.group.vertices import Vertices
from drss_dl.screening.proof.level_set.blocks import BlockBound
from drss_dl.screening.proof.level_set.enclosure import Enclosure, Reach
from drss_dl.screening.proof.level_set.ranges import Trial
from drss_dl.screening.proof.optima import Optima
from drss_dl.screening.search.level_set import rounds
from drss_dl.svm.problem import Point
from tests.datasets import LOSSES, SHIFTS, blobs
from tests.oracle import assert_safe

DOORS = [  # through which anything that a search or a solver found reaches the checker
    (Trial, "__init__"),
    (Trial, "enclose"),
    (BlockBound, "__init__"),
    (Enclosure, "shrink_box"),
    (Reach, "cut"),
    (Reach, "mix"),
    (Vertices, "add"),
    (CellTree, "split"),
    (CellTree, "check_level_sets"),
    (Optima, "by_rectangles"),
    (Optima, "by_response"),
    (Optima, "by_absorption"),
    (Optima, "by_halves"),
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


def sabotage(patch, saboteur, passed, as_if_wide):
    """Spoil the anchors, and all that passes any door. A rule may choke on what comes back."""

    def spoiling(owner, name, door):
        def spoilt(self, *given):
            passed[owner, name] += 1
            return door(self, *saboteur(given))

        patch.setattr(owner, name, spoilt)

    def forgiving(rule):
        def run(attempt):
            with suppress(RuntimeError, ValueError, KeyError, IndexError):
                rule.run(attempt)

        return rule._replace(run=run, until=1)

    def anchors(*given, solve=problems.solve_anchors, **limits):
        found = solve(*given, **limits)
        return replace(found, **saboteur({"beta": found.beta, "dual": found.dual}))

    def center(*given, solve=rules.solve_center):
        return Point(*saboteur(tuple(solve(*given))))

    for owner, name in DOORS:
        spoiling(owner, name, getattr(owner, name))
    patch.setitem(rules.CHOICES, "best", [forgiving(rule) for rule in rules.RULES])
    for module in ("samples", "stream"):
        patch.setattr(f"drss_dl.screening.{module}.solve_anchors", anchors)
    patch.setattr(rules, "solve_center", center)
    patch.setattr(rules, "propose_cut", lambda anchor, wanted: (0, 1.05))
    patch.setattr(rules, "_wide", lambda at, width=0: as_if_wide)
    patch.setattr(rules, "MAX_CUTS", 1)
    patch.setattr(rounds, "MAX_ROUNDS", 3)
    patch.setattr(rounds.Survey, "worth_mixing", lambda self, count, work: count // 2)
    patch.setattr(stream.Stream, "_room", lambda self: 0)  # so that the scan has the last word


@pytest.mark.slow
@pytest.mark.parametrize(
    "memory_limit",
    [None, pytest.param(1, marks=pytest.mark.thorough)],
    ids=["in memory", "scanned"],
)
def test_no_proposal_gives_a_wrong_verdict(memory_limit):
    passed, beyond, X_y = Counter(), 0, [blobs(40, 2, seed) for seed in range(3)]
    for seed, (fault, kind) in enumerate(product(FAULTS, SHIFTS)):
        (X, y), loss = X_y[seed % 3], LOSSES[seed % 5 == 4]
        merge = loss == "hinge" and kind in ("classes", "many groups", "soft groups")
        X, y = blobs(40, 2, seed, separation=0.6) if merge and kind == "classes" else (X, y)
        terms = X, y, 1, SHIFTS[kind](0.2, y), None, loss
        with pytest.MonkeyPatch.context() as patch:
            sabotage(patch, Saboteur(fault, seed), passed, as_if_wide=seed // 6 % 2 == 1)
            found = screen_samples(
                *terms, effort=0.1, memory_limit=memory_limit, advice=False, merge=merge
            )
        assert_safe(found, X, y, targets=1, draws=1)
        beyond += found.n_removable > screen_samples(*terms, "sphere", advice=False).n_removable
        passed["merged"] += found.n_mergeable
    assert passed["merged"] > 0
    unused = {(CellTree, "check_level_sets")} if memory_limit else set()
    assert set(DOORS) - set(passed) <= unused
    assert beyond > 5  # so the checker did accept some of it


EDITS = {
    "rows": lambda anchor: anchor.rows.mul_(3),
    "margins, through NumPy": lambda anchor: anchor.room.numpy().__iadd__(1),
    "undone": lambda anchor: anchor.norms.mul_(0.5).mul_(2),
    "weights": lambda anchor: anchor.nominal.mul_(0.1),
    "features": lambda anchor: anchor.features.mul_(2),
    "the shift": lambda anchor: anchor.shift.high.copy_(anchor.shift.low),
    "a value replaced": lambda anchor: vars(anchor).update(level=anchor.level - 1),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("memory_limit", [None, 1])
def test_a_search_that_edits_its_anchor_gets_no_certificate(edit, memory_limit, monkeypatch):
    editing = Rule("editing", "slow", lambda at: True, lambda at: EDITS[edit](at.anchor) is False)
    monkeypatch.setitem(rules.CHOICES, "best", [*rules.RULES[:2], editing])
    X, y = blobs(60, 2)
    with pytest.raises(RuntimeError, match="changed during a search"):
        screen_samples(X, y, 1, GroupShift(y, 0.5, 2), memory_limit=memory_limit)


SLIPS = {
    "shift": lambda own: replace(own, shift=own.shift.scaled(0.1)),
    "weights": lambda own: replace(own, nominal=own.nominal / 10),
    "lam": lambda own: replace(own, lam=10 * own.lam),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("place", ["a problem", "the task", "the working set"])
def test_a_wrong_argument_on_the_way_gets_no_certificate(slip, place, monkeypatch):
    def one(anchor, *others, start=problems.for_samples):
        return start(SLIPS[slip](anchor), *others)

    def every(task, claim, *others, solve=problems.solve_anchors, **limits):
        return solve(task, SLIPS[slip](claim), *others, **limits)

    owner, name, wrong = {
        "a problem": (problems, "for_samples", one),
        "the task": (samples, "solve_anchors", every),
        "the working set": (stream, "solve_anchors", every),
    }[place]
    monkeypatch.setattr(owner, name, wrong)
    X, y = blobs(60, 2)
    with pytest.raises(RuntimeError, match="under other terms"):
        screen_samples(X, y, 1, GroupShift(y, 0.5, 2), memory_limit=1 if owner is stream else None)
