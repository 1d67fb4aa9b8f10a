"""The shifts that people name, on real data, as multiples of LIBSVM's solve of the same data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.svm import SVC

from benchmarks.common import Setting, adult_cells, adult_columns, load_set, print_table, seconds
from benchmarks.many_groups import SEX, Row
from drss_dl import GroupShift, audit, screen_samples
from drss_dl.screening.certificate import Certificate


def rows(data: Path) -> Iterator[Row]:
    X, y = load_set("sst2_minilm", data)
    yield Row("SST-2", "classes", X, y, GroupShift(y, 0.8, 1.25), 2)
    X, y = load_set("cifar10_dinov2", data)
    yield Row("DINOv2, ten classes", "classes", X, y, GroupShift(y, 0.5, 2), 1)
    cells = adult_cells(data / "tables" / "adult.csv.gz")[:8000]
    X, y = adult_columns(cells)
    yield Row("Adult, 8,000 rows", "classes", X, y, GroupShift(y, 0.5, 2))
    crossed = np.char.add(cells[:, SEX], cells[:, -1])
    yield Row("Adult, 8,000 rows", "sex × income", X, y, GroupShift(crossed, 0.5, 2))


def run(setting: Setting) -> None:
    header = "data", "λ", "groups", "factors", "rate", "ceiling", "violations", "seconds"
    print_table((*header, "times LIBSVM's"), (_measure(row, setting) for row in rows(setting.data)))


def _measure(row: Row, setting: Setting) -> list[object]:
    X, found = torch.as_tensor(row.X, device=setting.device), list[Certificate]()
    screen = partial(
        screen_samples, X, row.y, row.lam, row.shift, multi_class="ovo", progress=False
    )
    theirs = seconds(partial(SVC(kernel="linear", C=1 / row.lam).fit, row.X, row.y))
    own = seconds(lambda: found.append(screen()))
    report = audit(found[0], X, row.y, targets=32, progress=False)
    factors = f"{row.shift.low[0]:g} to {row.shift.high[0]:g}"
    rates = f"{found[0].rate:.3f}", f"{report.ceiling:.3f}", report.violations
    return [row.data, row.lam, row.groups, factors, *rates, f"{own:.0f}", f"{own / theirs:.2g}"]
