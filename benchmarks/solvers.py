"""The solver beside LIBLINEAR, at equal accuracy."""

import warnings
from collections.abc import Callable, Iterator
from itertools import combinations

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


def wide_pairs(setting: Setting) -> Iterator[Pair]:
    for name, lam in (("airplane automobile", 1), ("cat dog", 1), ("cat dog", 0.1)):
        X, y = load_set(f"wide {name}", setting.data)
        yield compare(f"one solve, wide {name}, λ = {lam}", X, y, lam, None, setting, 3)
    X, y = load_set("cifar10", setting.data)
    members = [np.isin(y, pair) for pair in combinations(range(10), 2)]
    duels = [(X[rows], np.where(y[rows] == y[rows].max(), 1, -1)) for rows in members]
    theirs = [liblinear_work(*duel, 10, None)[0] for duel in duels]
    on_device = torch.as_tensor(X, device=setting.device)
    works: list[Callable[[], object]] = [
        lambda: fit_svm(on_device, y, 10, multi_class="ovo", tol=ACCURACY),
        lambda: [work() for work in theirs],
    ]
    yield Pair("45 pairs of CIFAR-10, λ = 10", "LIBLINEAR in a loop", *interleaved(works, 3))
    yield rehline_pair(setting)


def rehline_pair(setting: Setting) -> Pair:
    """ReHLine is optional, and solves the same problem when given a column of ones."""
    from rehline import ReHLine_solver

    X, y = load_set("wide cat dog", setting.data)
    accurate, rows = liblinear_work(X, y, 1, None)[2], np.column_stack([X, np.ones(len(X))])

    def theirs(tol: float) -> np.ndarray:
        terms = {"U": -y[None] * 1.0, "V": np.ones((1, len(y))), "max_iter": MOST_PASSES}
        return np.asarray(ReHLine_solver(X=rows, tol=tol, verbose=0, **terms).beta)

    tol = next(tol for tol in TOLERANCES if accurate(theirs(tol), 0))
    times = interleaved([lambda: fit_svm(X, y, 1, tol=ACCURACY), lambda: theirs(tol)], 3)
    return Pair("one solve, wide cat dog, λ = 1", "ReHLine", *times)


def compare(
    work: str,
    X: np.ndarray,
    y: np.ndarray,
    lam: float,
    weights: np.ndarray | None,
    setting: Setting,
    repeats: int,
) -> Pair:
    theirs, peer, accurate = liblinear_work(X, y, lam, weights)
    on_device = [
        None if v is None else torch.as_tensor(v, device=setting.device) for v in (X, y, weights)
    ]

    def ours() -> torch.Tensor:
        fit = fit_svm(on_device[0], on_device[1], lam, on_device[2], tol=ACCURACY)
        return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1)

    found = np.atleast_2d(ours().cpu().numpy())
    if not all(map(accurate, found, range(len(found)))):
        raise RuntimeError(f"{work}: our solver missed the accuracy.")
    return Pair(work, peer, *interleaved([ours, theirs], repeats))


def liblinear_work(
    X: np.ndarray, y: np.ndarray, lam: float, weights: np.ndarray | None
) -> tuple[Callable[[], object], str, Callable[[np.ndarray, int], bool]]:
    """Its runs at the loosest tolerances that suffice, its name, and the test of accuracy."""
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
    peer = "LIBLINEAR" if all(reached) else "LIBLINEAR, stopped short of the accuracy"
    return lambda: list(map(liblinear, range(len(each)), tolerances)), peer, accurate
