"""The share of samples that each rule certifies, beside the ceiling that the audit finds."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.common import Setting, load_set, print_table, seconds
from drss_dl import Box, GroupShift, L1Ball, L2Ball, audit, screen_samples
from drss_dl.screening.certificate import Certificate
from drss_dl.shifts import Shift


class Classes(NamedTuple):
    """A range for the factor of each class, or of the positive class alone."""

    low: float
    high: float
    each: bool = False


class Row(NamedTuple):
    data: str
    lam: float
    shift: Shift | Classes
    target: float | None = None
    loss: str = "hinge"

    @property
    def shift_text(self) -> str:
        if isinstance(self.shift, Classes):
            low, high, each = self.shift
            return f"{'each' if each else 'positive'} class × {low:g} to {high:g}"
        values = ", ".join(f"{value:g}" for value in self.shift.state().values())
        return f"{type(self.shift).__name__}({values})"

    def __str__(self) -> str:
        return f"{self.data} {self.shift_text}"


ROWS = [
    Row("cifar", 10, L2Ball(1.1), 0.88),
    Row("cifar", 10, L2Ball(5.5), 0.55),
    Row("cifar", 10, Box(0.9, 1.1), 0.84),
    Row("cifar", 10, Box(0.7, 1.3), 0.65),
    Row("cifar", 10, Classes(0.1, 10), 0.82),
    Row("cifar", 10, L1Ball(1)),
    Row("cifar", 10, L1Ball(10)),
    Row("cifar", 10, L1Ball(30)),
    Row("cifar", 316, L2Ball(1.1)),
    Row("svmguide1", 98, L2Ball(0.9), 0.62),
    Row("svmguide1", 98, Classes(0.5, 2), 0.56),
    Row("svmguide1", 98, L1Ball(10)),
    Row("heart_scale", 8.5, L2Ball(0.22), 0.44),
    Row("heart_scale", 8.5, L1Ball(1)),
    Row("breast-cancer_scale", 6.8, L2Ball(1.5), 0.45),
    Row("ionosphere_scale", 11, L2Ball(0.3)),
    Row("sonar_scale", 6.6, L2Ball(0.2), 0.13),
    Row("splice_scale", 32, L2Ball(0.45)),
    Row("w1a", 78, L2Ball(0.17)),
    Row("cifar", 10, L2Ball(1.1), loss="squared_hinge"),
    Row("cifar", 10, L2Ball(5.5), loss="squared_hinge"),
]
LARGE_ROWS = [
    Row("cifar10", 10, L2Ball(1.1), 0.50),
    Row("cifar10", 10, Box(0.9, 1.1), 0.30),
    Row("cifar10", 10, Classes(0.8, 1.25, each=True), 0.48),
    Row("cifar10", 10, Classes(0.5, 2, each=True), 0.33),
    Row("cifar10 airplane automobile", 10, Classes(0.5, 2, each=True), 0.83),
    Row("wide airplane automobile", 1, L2Ball(0.3), 0.72),
    Row("wide airplane automobile", 1, Classes(0.5, 2), 0.70),
    Row("wide airplane automobile", 10, L2Ball(1.1)),
    Row("adult", 10, L2Ball(1.1)),
    Row("cifar10 cat dog", 10, Classes(0.5, 2, each=True)),
    Row("wide automobile dog", 1, L2Ball(0.3)),
    Row("wide airplane cat", 1, Classes(0.5, 2)),
    Row("wide cat dog", 1, L2Ball(0.3)),
]


def load_row(row: Row, data: Path) -> tuple[np.ndarray, np.ndarray, Shift]:
    X, y = load_set(row.data, data)
    if not isinstance(row.shift, Classes):
        return X, y, row.shift
    low, high, each = row.shift
    return X, y, GroupShift(y, low, high) if each else GroupShift(y, [1, low], [1, high])


def run(setting: Setting, rows: Sequence[Row] = ROWS) -> None:
    header = "data", "λ", "shift", "paper", "sphere", "best", "ceiling", "violations", "seconds"
    print_table(header, (_measure(row, *setting) for row in rows))


def _measure(row: Row, data: Path, device: torch.device) -> list[object]:
    values, y, shift = load_row(row, data)
    X = torch.as_tensor(values, device=device)
    options: dict[str, Any] = {"multi_class": "ovo", "advice": False, "progress": False}
    screen = partial(screen_samples, X, y, row.lam, shift, loss=row.loss, **options)
    sphere = screen(rule="sphere")
    found: list[Certificate] = []
    elapsed = seconds(lambda: found.append(screen()))
    (best,) = found
    report = audit(best, X, y, targets=256 if X.numel() < 6 * 10**5 else 8, progress=False)
    rates = (f"{rate:.3f}" for rate in (best.paper_rate, sphere.rate, best.rate, report.ceiling))
    name = row.data if row.loss == "hinge" else f"{row.data}, squared hinge"
    return [name, row.lam, row.shift_text, *rates, report.violations, f"{elapsed:.1f}"]
