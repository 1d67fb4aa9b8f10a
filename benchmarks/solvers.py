"""The solver beside LIBLINEAR, at equal accuracy."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from sklearn.svm import LinearSVC

from benchmarks.common import Pair, Setting, interleaved, load_set
from drss_dl import fit_svm

ACCURACY = 1e-7  # of the objective, relative to the optimum
TOLERANCES = [10 ** (-half / 2) for half in range(0, 17)]
MOST_PASSES = 200_000  # where LIBLINEAR needs more, its time is a lower bound


def pairs(setting: Setting) -> Iterator[Pair]:
    X, y = load_set("cifar", setting.data)
    weights = np.random.default_rng(0).uniform(0.9, 1.1, (256, len(X)))
    yield compare("256 reweightings, CIFAR, λ = 10", X, y, 10, weights, setting, 3)
    for lam in (1, 10, 100, 1000):
        yield compare(f"one solve, CIFAR, λ = {lam}", X, y, lam, None, setting, 31)
    for name, lam in (("splice_scale", 1), ("svmguide1", 98)):
        yield compare(
            f"one solve, {name}, λ = {lam}", *load_set(name, setting.data), lam, None, setting, 3
        )


def compare(
    work: str,
    X: np.ndarray,
    y: np.ndarray,
    lam: float,
    weights: np.ndarray | None,
    setting: Setting,
    repeats: int,
) -> Pair:
    each = np.ones((1, len(X))) if weights is None else weights
    optima = fit_svm(X, y, lam, each, tol=1e-10).objective.numpy()
    rows = y[:, None] * np.column_stack([X, np.ones(len(X))])

    def accurate(beta: np.ndarray, problem: int) -> bool:
        value = each[problem] @ np.maximum(0, 1 - rows @ beta) + lam / 2 * beta @ beta
        return bool(value <= optima[problem] * (1 + ACCURACY))

    def liblinear(problem: int, tol: float) -> LinearSVC:
        model = LinearSVC(C=1 / lam, loss="hinge", tol=tol, max_iter=MOST_PASSES, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            return model.fit(X, y, None if weights is None else weights[problem])

    def loosest(problem: int) -> tuple[float, bool]:
        for tol in TOLERANCES:
            model = liblinear(problem, tol)
            reached = accurate(np.append(model.coef_, model.intercept_), problem)
            if reached or model.n_iter_ >= MOST_PASSES:
                break
        return tol, reached

    tolerances, reached = zip(*map(loosest, range(len(each))), strict=True)
    on_device = [
        None if v is None else torch.as_tensor(v, device=setting.device) for v in (X, y, weights)
    ]

    def ours() -> torch.Tensor:
        fit = fit_svm(on_device[0], on_device[1], lam, on_device[2], tol=ACCURACY)
        return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1)

    if not all(map(accurate, ours().cpu().numpy().reshape(len(each), -1), range(len(each)))):
        raise RuntimeError(f"{work}: our solver missed the accuracy.")
    times = interleaved([ours, lambda: list(map(liblinear, range(len(each)), tolerances))], repeats)
    peer = "LIBLINEAR" if all(reached) else "LIBLINEAR, stopped short of the accuracy"
    return Pair(work, peer, *times)
