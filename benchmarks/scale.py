"""Time and peak memory as the number of samples grows."""

import re
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import Setting, print_table, seconds, synthetic
from drss_dl import Box, GroupShift, L2Ball, fit_svm, screen_samples
from drss_dl.shifts import Shift

SIZES = (10**4, 10**5, 10**6)
PATIENCE = 10  # seconds after which a measurement is not repeated

Work = Callable[[Tensor, Tensor], float | None]  # gives the share certified, if there is one


def _solving(X: Tensor, y: Tensor) -> None:
    fit_svm(X, y, 10)


def _screening(rule: str, shift: Callable[[Tensor], Shift]) -> Work:
    return lambda X, y: screen_samples(X, y, 10, shift(y), rule=rule, progress=False).rate


WORKS: dict[str, Work] = {
    "solver": _solving,
    "paper's rule": _screening("paper", lambda y: L2Ball(1.1)),
    "sphere rule": _screening("sphere", lambda y: L2Ball(1.1)),
    "level-set rule, L2Ball(1.1)": _screening("best", lambda y: L2Ball(1.1)),
    "level-set rule, Box(0.9, 1.1)": _screening("best", lambda y: Box(0.9, 1.1)),
    "group rule, positive class × 0.5 to 2": _screening(
        "best", lambda y: GroupShift(y, [1, 0.5], [1, 2])
    ),
}


def run(setting: Setting) -> None:
    header = "work", "n", "seconds", "growth", "peak MB", "growth", "certified"
    print_table(header, (row for name in WORKS for row in _rows(name, setting)))


def _rows(name: str, setting: Setting) -> list[list[str]]:
    rows, before = [], None
    for n in SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that no peak carries over
            time, peak, rate = fresh.submit(measure, name, n, setting).result()
        growth = [f"{time / before[0]:.1f}", f"{peak / before[1]:.1f}"] if before else ["", ""]
        share = "" if rate is None else f"{rate:.3f}"
        label = "" if before else name
        rows.append(
            [label, f"{n:,}", f"{time:.3g}", growth[0], f"{peak / 1e6:,.0f}", growth[1], share]
        )
        before = time, peak
    return rows


def measure(name: str, n: int, setting: Setting) -> tuple[float, int, float | None]:
    """Median seconds, the most bytes held beyond the input, and the share certified."""
    X, y = synthetic(n, setting)
    WORKS[name](X[:200], y[:200])  # loads what torch loads on first use
    held, rates = _peak_bytes(setting.device, reset=True), []
    times = [seconds(lambda: rates.append(WORKS[name](X, y)))]
    peak = _peak_bytes(setting.device) - held
    while sum(times) < PATIENCE and len(times) < 9:
        times.append(seconds(lambda: WORKS[name](X, y)))
    return statistics.median(times), peak, rates[0]


def _peak_bytes(device: torch.device, reset: bool = False) -> int:
    """On the CPU this is the process's resident memory, as Linux reports it."""
    if device.type == "cuda":
        if reset:
            torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.max_memory_allocated(device)
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
