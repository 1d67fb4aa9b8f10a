"""Time and peak memory as the number of samples grows."""

import re
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import Setting, in_fresh_process, print_table, seconds, synthetic
from drss_dl import Box, GroupShift, L2Ball, fit_svm, screen_samples
from drss_dl.shifts import Shift

SIZES = (10**4, 10**5, 10**6)
SHAPES = [(5000, 20, 3), (50_000, 20, 3), (5000, 200, 3), (5000, 20, 30), (50_000, 2048, 10)]
PATIENCE = 10  # seconds after which a measurement is not repeated

Work = Callable[[Tensor, Tensor], float | None]  # gives the share certified, if there is one


def _solving(X: Tensor, y: Tensor) -> None:
    fit_svm(X, y, 10)


def _screening(rule: str, shift: Callable[[Tensor], Shift]) -> Work:
    return lambda X, y: (
        screen_samples(X, y, 10, shift(y), rule=rule, advice=False, progress=False).rate
    )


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
        time, peak, rate = in_fresh_process(measure, name, n, setting)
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


def run_shapes(setting: Setting) -> None:
    """Ten times the samples, the width and the classes, and then all three at once."""
    rows = [
        [*(f"{size:,}" for size in shape), *in_fresh_process(_shape, *shape, setting)]
        for shape in SHAPES
    ]
    print_table(("n", "d", "classes", "solve (s)", "MB", "certificate (s)", "MB", "rate"), rows)


def _shape(n: int, d: int, classes: int, setting: Setting) -> list[str]:
    """Clouds with a falling spectrum and rows of about unit length, in pairs, at λ = 1."""
    torch.manual_seed(0)
    y, spread = torch.arange(n) % classes, torch.arange(1, d + 1) ** -0.5
    X = torch.randn(n, d).add_(torch.randn(classes, d)[y]).mul_(spread / (1.4 * spread.norm()))
    X, rates = X.to(setting.device), []
    fit_svm(X[:2000], y[:2000] % 2, 1)  # large enough to load the compiled solver, where it is used

    def certify() -> None:
        rates.append(screen_samples(X, y, 1, L2Ball(0.3), multi_class="ovo", advice=False).rate)

    cells = []
    works: list[Callable[[], object]] = [lambda: fit_svm(X, y, 1, multi_class="ovo"), certify]
    for work in works[: 1 if n * d > 10**8 else 2]:
        held = _peak_bytes(setting.device, reset=True)
        cells += [f"{seconds(work):.3g}", f"{(_peak_bytes(setting.device) - held) / 1e6:,.0f}"]
    return [*cells, f"{rates[0]:.3f}"] if rates else [*cells, "", "", ""]


def _peak_bytes(device: torch.device, reset: bool = False) -> int:
    """On the CPU this is the process's resident memory, as Linux reports it."""
    if device.type == "cuda":
        if reset:
            torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.max_memory_allocated(device)
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
