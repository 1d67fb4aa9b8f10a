"""How much of a regression's data can be removed or merged, and its solve beside LinearSVR."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.cluster import KMeans
from sklearn.svm import LinearSVR

from benchmarks.common import Setting, interleaved, print_table, seconds
from drss_dl import Certificate, GroupShift, audit, fit_svm, screen_samples

LAM, EPSILON, LOSS = 10, 0.1, "epsilon_insensitive"
GAP = 1e-6  # relative, to which both solvers bring the objective
# The target, how it is taken, and the columns that are no features.
SETS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray], list[str]]] = {
    "abalone": ("rings", np.asarray, []),
    "wine": ("alcohol", np.asarray, ["colour"]),
    "diamonds": ("price", np.log, []),
    "air": ("pm2.5", np.log1p, ["season"]),
}
ROWS = (
    ("abalone", "sex", 0.5, 2),
    ("wine", "colour", 0.5, 2),
    ("wine", "20 clusters", 0.8, 1.25),
    ("diamonds", "cut", 0.8, 1.25),
    ("air", "season", 0.8, 1.25),
)


def load(name: str, data: Path) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    (target, taken, others), table = SETS[name], pd.read_csv(data / "tables" / f"{name}.csv.gz")
    features, y = table.drop(columns=[target, *others]), taken(table[target].to_numpy(float))
    numbers, words = features.select_dtypes("number"), features.select_dtypes(exclude="number")
    columns = [(numbers - numbers.mean()) / numbers.std(ddof=0)]
    columns += [pd.get_dummies(words[own]) for own in words]
    return pd.concat(columns, axis=1).to_numpy(float), (y - np.median(y)) / y.std(), table


def run(setting: Setting) -> None:
    def measure(name: str, by: str, low: float, high: float) -> Iterator[object]:
        (X, y, table), found = load(name, setting.data), list[Certificate]()
        groups = table[by] if by in table else KMeans(20, n_init=1, random_state=0).fit_predict(X)
        terms = torch.as_tensor(X, device=setting.device), y, LAM, GroupShift(groups, low, high)
        screen = partial(screen_samples, *terms, loss=LOSS, epsilon=EPSILON, merge=True)
        took = seconds(lambda: found.append(screen(advice=False, progress=False)))
        own, report = found[0], audit(found[0], *terms[:2], targets=32, progress=False)
        yield from (name, by, f"{low} to {high}", f"{own.rate:.3f}")
        yield from (f"{own.rate + own.n_mergeable / len(y):.3f}", f"{report.merging_ceiling:.3f}")
        yield from (report.violations, f"{took:.0f}")

    header = "removable", "removed or merged", "ceiling", "violations", "seconds"
    print_table(("data", "groups", "factors", *header), (list(measure(*row)) for row in ROWS))


def run_solves(setting: Setting) -> None:
    def measure(name: str) -> list[object]:
        X, y, _ = load(name, setting.data)
        own = torch.as_tensor(X, device=setting.device)
        fit = partial(fit_svm, own, y, LAM, loss=LOSS, epsilon=EPSILON)
        peer, excess = _tuned_peer(X, y, fit().objective.item())
        ours, theirs = interleaved([partial(fit, tol=GAP), partial(peer.fit, X, y)], 3)
        return [name, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.1f}", f"{excess:.0e}"]

    with warnings.catch_warnings(action="ignore"):  # the peer's, that it stopped short
        header = "data", "ours (s)", "LinearSVR (s)", "theirs / ours", "its excess"
        print_table(header, map(measure, SETS))


def _tuned_peer(X: np.ndarray, y: np.ndarray, least: float) -> tuple[LinearSVR, float]:
    """With the loosest tolerance that is accurate enough, and its objective's relative excess."""
    for tol in np.logspace(-1, -7, 7):
        peer = LinearSVR(epsilon=EPSILON, C=1 / LAM, tol=tol, max_iter=10**5, random_state=0)
        loss = (np.abs(y - peer.fit(X, y).predict(X)) - EPSILON).clip(0).sum()
        penalty = LAM / 2 * (peer.coef_ @ peer.coef_ + peer.intercept_[0] ** 2)
        if (excess := (loss + penalty) / least - 1) <= GAP:
            break
    return peer, excess
