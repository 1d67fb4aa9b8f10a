"""Many classes behind a narrow head, beside LIBSVM, and how the time follows the data's size."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.svm import SVC

from benchmarks.common import Setting, interleaved, load_set, print_table, seconds
from drss_dl import GroupShift, L2Ball, audit, screen_samples
from drss_dl.screening.certificate import Certificate
from drss_dl.shifts import Shift

SIZES = {"n": (333, 1000, 3000, 9000, 27000), "d": (4, 12, 36, 108), "classes": (2, 6, 18)}
USUAL = {"n": 3000, "d": 12, "classes": 2}
screen = partial(screen_samples, multi_class="ovo", advice=False, progress=False)


def rows(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, float, Shift]]:
    X, y = load_set("cifar10", data)
    order = np.random.default_rng(0).permutation(len(X))
    for n in (10_000, 3000):
        own = X[order[:n]], y[order[:n]]
        yield f"{n:,} rows of ten classes", *own, 10, GroupShift(own[1], 0.5, 2)
    yield "10,000 rows of ten classes", X[order[:10_000]], y[order[:10_000]], 10, L2Ball(1.1)
    X, y = load_set("banking77_minilm", data)
    X, y = X[y < 30], y[y < 30]
    X = LinearDiscriminantAnalysis(n_components=20).fit_transform(X, y)
    for shift in (GroupShift(y, 0.5, 2), L2Ball(0.3)):
        yield "30 intents in 20 columns", X / np.linalg.norm(X, axis=1).mean(), y, 0.25, shift


def run(setting: Setting) -> None:
    def measure(name: str, X: np.ndarray, y: np.ndarray, lam: float, shift: Shift) -> list[object]:
        own, found = torch.as_tensor(X, device=setting.device), list[Certificate]()
        (theirs,) = interleaved([partial(SVC(kernel="linear", C=1 / lam).fit, X, y)], 3)
        ours = seconds(lambda: found.append(screen(own, y, lam, shift)))
        violations = audit(found[0], own, y, targets=16, progress=False).violations
        figures = f"{found[0].rate:.3f}", violations, f"{ours:.1f}", f"{ours / theirs:.0f}"
        return [name, lam, shift.describe(), *figures]

    _load_compiled_loops()
    header = "data", "λ", "shift", "rate", "violations", "seconds", "times LIBSVM's"
    print_table(header, (measure(*row) for row in rows(setting.data)))


def run_sizes(setting: Setting) -> None:
    """Each size is tripled alone, so a cliff shows as a jump, or as a time that falls."""

    def measure(axis: str, size: int) -> Iterator[object]:
        X, y = clouds(**USUAL | {axis: size})
        yield from (axis, f"{size:,}")
        for shift in (GroupShift(y, 0.5, 2), L2Ball(1.1)):
            found, own = list[Certificate](), torch.as_tensor(X, device=setting.device)
            took = seconds(lambda: found.append(screen(own, y, 10, shift)))  # noqa: B023
            yield from (f"{took:.2f}", f"{found[0].rate:.2f}")

    _load_compiled_loops()
    header = "tripled", "size", "class shift (s)", "rate", "L2Ball(1.1) (s)", "rate"
    print_table(header, (list(measure(axis, size)) for axis in SIZES for size in SIZES[axis]))


def clouds(n: int, d: int, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian, with centres about four of their spreads apart."""
    random, y = np.random.default_rng(0), np.arange(n) % classes
    centers = random.normal(size=(classes, d))
    centers = centers - centers.mean(0)
    centers *= (2 if classes == 2 else 3) / np.linalg.norm(centers, axis=1, keepdims=True)
    return random.normal(size=(n, d)) + centers[y], y


def _load_compiled_loops() -> None:
    X, y = clouds(1500, 12, 10)
    screen(X, y, 10, GroupShift(y, 0.9, 1.1))
