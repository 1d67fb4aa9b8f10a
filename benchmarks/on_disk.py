"""Screening a memory-mapped file: its time, memory and scans as the rows grow."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import (
    Setting,
    in_fresh_process,
    interleaved,
    own_memory,
    print_table,
    seconds,
)
from benchmarks.gaussians import write_gaussians
from drss_dl import Certificate, GroupShift, fit_svm, screen_samples
from drss_dl.rows.stored_rows import StoredRows

LAM = 10
SOLVED_UP_TO = 10**6  # rows, which then fit in memory in float64


class Measured(NamedTuple):
    rate: float
    peak: int  # bytes
    time: float
    passes: int
    plain_scan: float
    solve: float | None
    violations: int


def run(setting: Setting, largest: int = 6) -> None:
    header = "rows", "rate", "peak GB", "seconds", "growth", "solves", "passes", "plain scans"
    print_table((*header, "violations"), _rows(setting, largest))


def _rows(setting: Setting, largest: int) -> Iterator[list[object]]:
    before = None
    for n in (10**power for power in range(5, largest + 1)):
        with tempfile.TemporaryDirectory() as folder:
            y = write_gaussians(setting.data, n, path := Path(folder) / "rows.npy")
            own = in_fresh_process(measure, path, y)
        growth = f"{own.time / before:.1f}" if before else ""
        solves = f"{own.time / own.solve:.0f}" if own.solve else ""
        figures = f"{own.rate:.3f}", f"{own.peak / 1e9:.2f}", f"{own.time:.0f}", growth, solves
        yield [f"{n:,}", *figures, own.passes, f"{own.time / own.plain_scan:.0f}", own.violations]
        before = own.time


def measure(path: Path, y: np.ndarray) -> Measured:
    X = np.load(path, mmap_mode="r")
    fit_svm(np.array(X[:2000]), y[:2000], LAM)  # loads the compiled solver
    rows, found = StoredRows.of(X), list[Certificate]()
    with own_memory() as samples:
        time = seconds(lambda: found.append(screen_samples(rows, y, LAM, GroupShift(y, 0.5, 2))))
    plain, solve = seconds(lambda: _scores(X, found[0].coef[None])), None
    if len(X) <= SOLVED_UP_TO:
        (solve,) = interleaved([lambda: fit_svm(np.asarray(X), y, LAM)], 3)
    peak = max(samples) - samples[0]
    return Measured(
        found[0].rate, peak, time, rows.passes, plain, solve, _violations(found[0], X, y)
    )


def _scores(X: np.ndarray, coef: torch.Tensor) -> torch.Tensor:
    """A plain scan: every row is read, and multiplied in float64."""
    scores = coef.new_empty(len(X), len(coef))  # many small results would fragment the heap
    for row in range(0, len(X), 4096):
        scores[row : row + 4096] = torch.tensor(X[row : row + 4096]).double() @ coef.T
    return scores


def _violations(certificate: Certificate, X: np.ndarray, y: np.ndarray) -> int:
    """Removable rows inside the margin of the kept rows' model, at nine pairs of factors."""
    kept = certificate.keep_indices.numpy()
    factors = np.array([(a, b) for a in (0.5, 1, 2) for b in (0.5, 1, 2)])
    fits = fit_svm(np.asarray(X[kept]), y[kept], LAM, factors[:, y[kept]])
    margins = (_scores(X, fits.coef) + fits.intercept) * torch.tensor(2 * y - 1)[:, None]
    return int((certificate.removable & (margins.amin(1) <= 1)).sum())
