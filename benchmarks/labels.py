"""How many wrong labels a run finds, and how many inputs of unseen classes it marks."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

from benchmarks.common import Setting, load_set, print_table
from drss_dl import Run

SETS = {"BANKING77": "banking77_minilm", "DINOv2": "cifar10_dinov2"}
FLIPPED, SEEN = 0.05, 0.8  # of the labels, and of the classes
NO_HEAD: dict[str, Any] = {"head": {"dim": None}}


def trained(X: np.ndarray, y: np.ndarray, folder: str, **settings: Any) -> Run:
    quiet = {"progress": False, "report": {"scales": []}, "cache_dir": f"{folder}/cache"}
    return Run.train((X, y), f"{folder}/run", kind="embeddings", **quiet, **settings)


def caught(X: np.ndarray, y: np.ndarray, seed: int) -> tuple[float, float]:
    """The share of the flipped labels among as many first suspects: ours, and the peer's."""
    random, y, count = np.random.default_rng(seed), y.copy(), int(y.max()) + 1
    wrong = random.choice(len(y), round(FLIPPED * len(y)), replace=False)
    y[wrong] = (y[wrong] + random.integers(1, count, len(wrong))) % count
    with tempfile.TemporaryDirectory() as folder:  # neither λ nor the rule matters to the list
        ids = trained(X, y, folder, lam=1, rule="sphere", **NO_HEAD).suspects()["id"].to_pylist()
    peer = LogisticRegression(C=10, max_iter=1000)
    chances = cross_val_predict(peer, X, y, cv=5, method="predict_proba")[np.arange(len(y)), y]
    ours, theirs = (
        np.isin(order[: len(wrong)], wrong).sum() / len(wrong)
        for order in (np.array(ids, int), chances.argsort())
    )
    return ours, theirs


def run_suspects(setting: Setting) -> None:
    def rows() -> Iterator[list[str]]:
        for title, name in SETS.items():
            shares = np.array([caught(*load_set(name, setting.data), seed) for seed in range(3)])
            lag = (shares[:, 1] - shares[:, 0]).max()
            yield [title, *(f"{own:.3f}" for own in (*shares.mean(0), lag))]

    print_table(["data", "caught", "by logistic regression", "greatest lag in a draw"], rows())


def marked(path: Path, **settings: Any) -> list[str]:
    stored = np.load(path)
    X, y, count = stored["X"], stored["y"], int(stored["y"].max()) + 1
    seen = np.random.default_rng(0).permutation(count)[: round(SEEN * count)]
    with tempfile.TemporaryDirectory() as folder:
        run = trained(X[np.isin(y, seen)], y[np.isin(y, seen)], folder, **settings)
        flags = run.predict(stored["X_test"])["unfamiliar"].to_numpy()
    is_seen = np.isin(stored["y_test"], seen)
    return [f"{flags[own].mean():.3f}" for own in (~is_seen, is_seen)]


def run_unfamiliar(setting: Setting) -> None:
    cases = [(title, "none", name, NO_HEAD) for title, name in SETS.items()]
    cases.append(("DINOv2", "10-d", SETS["DINOv2"], {}))
    print_table(
        ["data", "head", "marked, of unseen classes", "of seen ones"],
        ([*names, *marked(setting.data / f"{name}.npz", **own)] for *names, name, own in cases),
    )
