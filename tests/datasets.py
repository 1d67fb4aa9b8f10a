"""Data for the tests: seeded clouds, awkward little problems, and the shared sets."""

from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from benchmarks.common import load_set
from drss_dl import Box, GroupShift, L1Ball, L2Ball

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
LOSSES = ["hinge", "squared_hinge"]
SHIFTS = {  # each from a size and the labels
    "l2": lambda size, y: L2Ball(size),
    "l1": lambda size, y: L1Ball(3 * size),
    "box": lambda size, y: Box(max(0, 1 - size / 2), 1 + size),
    "classes": lambda size, y: GroupShift(y, [1, max(0, 1 - size)], [1 + size, 1 + 2 * size]),
    "many groups": lambda size, y: GroupShift(np.arange(len(y)) % 7, 1 / (1 + size), 1 + size),
    "soft groups": lambda size, y: GroupShift(memberships(len(y)), 1 / (1 + size), 1 + size),
}


def memberships(n, count=3):
    return np.random.default_rng(0).dirichlet(np.full(count, 0.4), n)


def blobs(n=80, d=3, seed=0, separation=1.5):
    random = np.random.default_rng(seed)
    y = np.where(np.arange(n) % 2, 1, -1)
    X = random.normal(size=(n, d))
    X[:, 0] += separation * y
    return X, y


def three_blobs(n=90, seed=0):
    y = np.arange(n) % 3
    X = np.random.default_rng(seed).normal(size=(n, 3)) + 5 * np.eye(3)[y]
    return X, np.array(["ant", "bee", "cat"])[y]


def clusters(classes, each=30, d=4, spread=3, seed=0):
    random, y = np.random.default_rng(seed), np.arange(classes * each) % classes
    return spread * random.normal(size=(classes, d))[y] + random.normal(size=(len(y), d)), y


@st.composite
def awkward_problems(draw, max_rows=16):
    """X, y, weights and λ, with ties, duplicate rows, zero rows and zero weights."""
    n, d = draw(st.integers(4, max_rows)), draw(st.integers(1, 3))
    X, y = blobs(n, d, draw(st.integers(0, 999)), draw(st.sampled_from([2.0, 1.0, 4.0])))
    if draw(st.booleans()):
        X = X.round()
    if draw(st.booleans()):
        X[2] = X[draw(st.integers(0, 1))]
    if draw(st.booleans()):
        X[3] = 0
    weights = draw(st.lists(st.sampled_from([1.0, 0.0, 0.3, 2.5]), min_size=n, max_size=n))
    return X, y, np.array(weights), draw(st.sampled_from([1.0, 0.05, 8.0]))


def shared_set(name):
    return load_set(name, SHARED)
