"""Dozens of classes of real embeddings, as multiples of LIBSVM's solve of the same data."""

from functools import partial

import torch
from sklearn.svm import SVC

from benchmarks.common import (
    Setting,
    in_fresh_process,
    interleaved,
    load_set,
    own_memory,
    print_table,
    seconds,
)
from benchmarks.rates import Classes, Row, load_row
from drss_dl import Box, L2Ball, audit, fit_svm, screen_samples
from drss_dl.screening.certificate import Certificate

ROWS = [
    Row("banking77_minilm", 0.25, Classes(0.5, 2, each=True)),
    Row("banking77_minilm", 0.25, Box(0.9, 1.1)),
    Row("banking77_minilm", 0.25, L2Ball(0.3)),
    Row("cifar10_dinov2", 1, Classes(0.5, 2, each=True)),
]


def run(setting: Setting) -> None:
    header = "data", "λ", "work", "seconds", "times LIBSVM's", "peak GB", "rate", "violations"
    solves = (_solve(*problem, setting) for problem in dict.fromkeys(row[:2] for row in ROWS))
    print_table(header, [*solves, *(in_fresh_process(_certify, row, setting) for row in ROWS)])


def _solve(name: str, lam: float, setting: Setting) -> list[object]:
    X, y = load_set(name, setting.data)
    ours = partial(fit_svm, torch.as_tensor(X, device=setting.device), y, lam, multi_class="ovo")
    own, theirs = interleaved([ours, partial(SVC(kernel="linear", C=1 / lam).fit, X, y)], 3)
    return [name, lam, "the solve", f"{own:.2g}", f"{own / theirs:.2g}", "", "", ""]


def _certify(row: Row, setting: Setting) -> list[object]:
    values, y, shift = load_row(row, setting.data)
    X = torch.as_tensor(values, device=setting.device)
    found: list[Certificate] = []
    theirs = seconds(partial(SVC(kernel="linear", C=1 / row.lam).fit, values, y))
    with own_memory() as samples:
        own = seconds(lambda: found.append(screen_samples(X, y, row.lam, shift, multi_class="ovo")))
    violations = audit(found[0], X, y, targets=32, progress=False).violations
    peak = (max(samples) - samples[0]) / 1e9
    figures = f"{own:.0f}", f"{own / theirs:.0f}", f"{peak:.2f}", f"{found[0].rate:.3f}"
    return [row.data, row.lam, row.shift_text, *figures, violations]
