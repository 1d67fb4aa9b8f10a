"""The share of samples that each rule certifies, beside the ceiling that the audit finds."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import Setting, load_set, print_table, seconds
from drss_dl import Box, GroupShift, L1Ball, L2Ball, audit, screen_samples
from drss_dl.screening.certificate import Certificate
from drss_dl.shifts import Shift


class Row(NamedTuple):
    data: str
    lam: float
    shift: Shift | tuple[float, float]  # a pair is the range of the positive class's factor
    target: float | None = None
    loss: str = "hinge"

    @property
    def shift_text(self) -> str:
        if isinstance(self.shift, tuple):
            return "positive class × {:g} to {:g}".format(*self.shift)
        values = ", ".join(f"{value:g}" for value in self.shift.state().values())
        return f"{type(self.shift).__name__}({values})"

    def __str__(self) -> str:
        return f"{self.data} {self.shift_text}"


ROWS = [
    Row("cifar", 10, L2Ball(1.1), 0.88),
    Row("cifar", 10, L2Ball(5.5), 0.55),
    Row("cifar", 10, Box(0.9, 1.1), 0.84),
    Row("cifar", 10, Box(0.7, 1.3), 0.65),
    Row("cifar", 10, (0.1, 10), 0.82),
    Row("cifar", 10, L1Ball(1)),
    Row("cifar", 10, L1Ball(10)),
    Row("cifar", 10, L1Ball(30)),
    Row("cifar", 316, L2Ball(1.1)),
    Row("svmguide1", 98, L2Ball(0.9), 0.62),
    Row("svmguide1", 98, (0.5, 2), 0.56),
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


def load_row(row: Row, data: Path) -> tuple[np.ndarray, np.ndarray, Shift]:
    X, y = load_set(row.data, data)
    if isinstance(row.shift, tuple):
        return X, y, GroupShift(y, [1, row.shift[0]], [1, row.shift[1]])
    return X, y, row.shift


def run(setting: Setting) -> None:
    header = "data", "λ", "shift", "paper", "sphere", "best", "ceiling", "violations", "seconds"
    print_table(header, (_measure(row, *setting) for row in ROWS))


def _measure(row: Row, data: Path, device: torch.device) -> list[object]:
    values, y, shift = load_row(row, data)
    X = torch.as_tensor(values, device=device)
    screen = partial(screen_samples, X, y, row.lam, shift, loss=row.loss, progress=False)
    sphere = screen(rule="sphere")
    found: list[Certificate] = []
    elapsed = seconds(lambda: found.append(screen()))
    (best,) = found
    report = audit(best, X, y, progress=False)
    rates = (f"{rate:.3f}" for rate in (best.paper_rate, sphere.rate, best.rate, report.ceiling))
    name = row.data if row.loss == "hinge" else f"{row.data}, squared hinge"
    return [name, row.lam, row.shift_text, *rates, report.violations, f"{elapsed:.1f}"]
