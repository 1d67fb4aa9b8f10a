"""The solver beside its peers, at equal accuracy."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import torch

from benchmarks.common import Pair, Setting, interleaved, load_set
from benchmarks.peers import ACCURACY, PEERS, Problem, tuned
from drss_dl import fit_svm


def pairs(setting: Setting) -> Iterator[Pair]:
    X, y = load_set("cifar", setting.data)
    weights = np.random.default_rng(0).uniform(0.9, 1.1, (256, len(X)))
    yield from compare("256 reweightings, CIFAR, λ = 10", X, y, 10, weights, setting, 5)
    yield from compare("one of those reweightings", X, y, 10, weights[:1], setting, 51)
    for lam in (1, 10, 100, 1000):
        yield from compare(f"one solve, CIFAR, λ = {lam}", X, y, lam, None, setting, 51)
    for name, lam in (("splice_scale", 1), ("svmguide1", 98)):
        X, y = load_set(name, setting.data)
        yield from compare(f"one solve, {name}, λ = {lam}", X, y, lam, None, setting, 3)
    X, y = load_set("cifar10", setting.data)
    yield from compare("45 pairs of CIFAR-10, λ = 10", X, y, 10, None, setting, 5)


def wide_pairs(setting: Setting) -> Iterator[Pair]:
    for name, lam in (("airplane automobile", 1), ("cat dog", 1), ("cat dog", 0.1)):
        X, y = load_set(f"wide {name}", setting.data)
        yield from compare(f"one solve, wide {name}, λ = {lam}", X, y, lam, None, setting, 3)
    for step, width in ((1, 128), (2, 512), (6, 2048)):
        part = X[::step, :width] / np.linalg.norm(X[:, :width], axis=1).mean()
        work = f"one solve, {len(part):,} × {width:,} of those cats and dogs, λ = 1"
        yield from compare(work, part, y[::step], 1, None, setting, 5)


def compare(
    work: str,
    X: np.ndarray,
    y: np.ndarray,
    lam: float,
    weights: np.ndarray | None,
    setting: Setting,
    repeats: int,
    peers: Sequence[str] = tuple(PEERS),
) -> list[Pair]:
    """Our one call, beside each peer's loop over the reweightings or the pairs of classes."""
    problems = _problems(X, y, lam, weights)
    rows, labels, each = [
        None if v is None else torch.as_tensor(v, device=setting.device) for v in (X, y, weights)
    ]

    def ours() -> torch.Tensor:
        fit = fit_svm(rows, labels, lam, each, multi_class="ovo", tol=ACCURACY)
        return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1)

    found = np.atleast_2d(ours().cpu().numpy())
    if not all(problem.solved_by(beta) for problem, beta in zip(problems, found, strict=True)):
        raise RuntimeError(f"{work}: our solver missed the accuracy.")
    others = [tuned(peer, problems) for peer in peers]
    own, *times = interleaved([ours, *(other.work for other in others)], repeats)
    return [Pair(work, other.name, own, time) for other, time in zip(others, times, strict=True)]


def _problems(
    X: np.ndarray, y: np.ndarray, lam: float, weights: np.ndarray | None
) -> list[Problem]:
    if weights is not None:
        return [Problem(X, y, lam, row) for row in weights]
    binaries = ((np.isin(y, pair), pair[1]) for pair in combinations(np.unique(y), 2))
    return [Problem(X[rows], np.where(y[rows] == top, 1, -1), lam) for rows, top in binaries]
