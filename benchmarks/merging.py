"""What merging adds on noisy data, and how little a stream of batches must then keep."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import (
    Setting,
    adult_cells,
    adult_columns,
    blurred,
    load_set,
    print_table,
    seconds,
)
from benchmarks.many_groups import SEX, Row
from drss_dl import Certificate, GroupShift, RegionShift, audit, fit_svm, keep, screen_samples

BAND = 30  # times √n rows are kept


def rows(data: Path) -> Iterator[Row]:
    name, (X, y) = "cats and dogs, 10-d", load_set("cifar10 cat dog", data)
    yield Row(name, "20 clusters", X, y, RegionShift(20, 0.8, 1.25))
    yield Row(name, "classes", X, y, GroupShift(y, 0.8, 1.25))
    yield Row(name, "classes", X, y, GroupShift(y, 0.5, 2))
    cells = adult_cells(data / "tables" / "adult.csv.gz")[:8000]
    yield Row("Adult, 8,000 rows", "sex", *adult_columns(cells), GroupShift(cells[:, SEX], 0.5, 2))
    X, y = load_set("sst2_minilm", data)
    yield Row("SST-2", "classes", X, y, GroupShift(y, 0.8, 1.25), 2)
    groups = np.random.default_rng(0).integers(3, size=len(y))
    yield Row("SST-2", "3 at random", X, y, GroupShift(groups, 0.8, 1.25), 2)
    X, y = load_set("cifar10", data)
    yield Row("ten classes, in pairs", "classes", X, y, GroupShift(y, 0.8, 1.25))


def run(setting: Setting) -> None:
    header = "data", "groups", "factors", "removable", "or merged", "ceiling", "violations"
    print_table(
        (*header, "time over that without"), (measure(r, setting) for r in rows(setting.data))
    )
    print_table(
        ("rows", "kept", "merged", "assurance", "greatest error of a score"), stream(setting)
    )


def measure(row: Row, setting: Setting) -> list[object]:
    X, found = torch.as_tensor(row.X, device=setting.device), list[Certificate]()
    terms = X, row.y, row.lam, row.shift
    screen = partial(screen_samples, *terms, multi_class="ovo", advice=False, progress=False)
    plain = seconds(screen)
    merging = seconds(lambda: found.append(screen(merge=True)))
    (own,), ends = found, f"{row.shift.low[0]:g} to {row.shift.high[0]:g}"
    report = audit(own, X, row.y, targets=64, progress=False)
    shares = own.rate, own.rate + own.n_mergeable / len(X), report.merging_ceiling
    figures = *(f"{share:.3f}" for share in shares), report.violations, f"{merging / plain:.2g}"
    return [row.data, row.groups, ends, *figures]


def stream(setting: Setting, seed: int = 0) -> Iterator[list[object]]:
    sizes = np.geomspace(1e4, 1e6, 11).round().astype(int).tolist()
    X, y = blurred(*load_set("cifar10 cat dog", setting.data), sizes[-1], seed)
    first = X[: sizes[0]], y[: sizes[0]]
    shift = GroupShift(first[1], 0.9, 1.1)
    certificate = screen_samples(*first, 10, shift, merge=True, progress=False)
    kept = keep(certificate, *first, share=BAND / sizes[0] ** 0.5)
    for start, n in pairwise(sizes):
        kept = kept.extend(X[start:n], y[start:n], share=BAND / n**0.5)
        full = fit_svm(X[:n], y[:n], 10, tol=1e-12)
        error = (kept.model.decision_function(X[:n]) - full.decision_function(X[:n])).abs().max()
        shares = (f"{count / n:.1%}" for count in (len(kept), kept.n_merged))
        yield [f"{n:,}", *shares, kept.model.assurance, f"{error:.0e}"]
