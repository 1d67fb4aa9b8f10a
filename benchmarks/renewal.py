"""Kept sets that grow with no archive, and whether each batch is certified again."""

import time

import numpy as np

from benchmarks.common import Setting, load_set, print_table
from drss_dl import GroupShift, RegionShift, audit, keep, screen_samples
from drss_dl.keeping.renewed_certificate import certificate_of

FIRST, BATCH, LAST, LAM = 5000, 1000, 10_000, 10
ROWS = [  # the classes, the greatest factor, and whether regions take the classes' place
    *(((0, 1), 2, False), ((1, 9), 2, False), ((1, 7), 2, False)),
    *(((2, 4), 1.25, False), ((0, 8), 1.25, False)),
    *((tuple(range(10)), 1.25, False), ((0, 1), 1.25, True)),
]


def grown(X: np.ndarray, y: np.ndarray, high: float, by_regions: bool) -> list[object]:
    own = X[:FIRST], y[:FIRST]
    shift = RegionShift(20, 1 / high, high) if by_regions else GroupShift(own[1], 1 / high, high)
    first = screen_samples(*own, LAM, shift, multi_class="ovo", advice=False, progress=False)
    kept, words, start = keep(first, *own, share="auto"), [], time.perf_counter()
    for end in range(FIRST + BATCH, LAST + 1, BATCH):
        kept = kept.extend(X[end - BATCH : end], y[end - BATCH : end], strict=False)
        words.append(kept.model.assurance)
    each, last = (time.perf_counter() - start) / len(words), certificate_of(kept)
    counts = (words.count(word) for word in ("certified", "checked", "unproven"))
    violations = "" if last is None else audit(last, X, y, targets=16, progress=False).violations
    return [f"{1 - first.rate:.2f}", f"{len(kept) / LAST:.2f}", *counts, violations, f"{each:.1f}"]


def run(setting: Setting) -> None:
    X, y = load_set("cifar10", setting.data)

    def row(classes: tuple[int, ...], high: float, by_regions: bool) -> list[object]:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(y, classes)))[:LAST]
        names = " and ".join(map(str, classes)) if len(classes) == 2 else "all ten"
        shift = f"{'20 regions' if by_regions else 'classes'} × {1 / high:g} to {high:g}"
        return [names, shift, *grown(X[rows], y[rows], high, by_regions)]

    header = "classes", "shift", "needed at first", "kept at last", "certified", "checked"
    print_table((*header, "unproven", "violations", "a batch (s)"), (row(*own) for own in ROWS))
