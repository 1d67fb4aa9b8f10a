"""Stable predictions, beside what solves under covered weights find."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch

from benchmarks.common import Setting, print_table
from drss_dl import Box, GroupShift, RegionShift, fit_svm, keep, screen_samples

DRAWS = 64


def run(setting: Setting) -> None:
    header = "shift", "proven stable", "unchanged in the solves", "least accuracy, proven", "found"
    print_table(header, _rows(setting))


def _rows(setting: Setting) -> Iterator[list[object]]:
    stored, random = np.load(setting.embeddings), np.random.default_rng(0)
    X, y, rows, truth = (stored[name] for name in ("X", "y", "X_test", "y_test"))
    grid = np.array(list(product(np.geomspace(0.5, 2, 9), repeat=2)))[:, (y > 0).astype(int)]
    for shift in (GroupShift(y, 0.5, 2), Box(0.9, 1.1), RegionShift(20, 0.5, 2)):
        certificate = screen_samples(X, y, 10, shift, advice=False)
        kept, scores = keep(certificate, X, y), torch.tensor(random.normal(size=(DRAWS, len(y))))
        extreme = certificate.shift.worst(certificate.nominal_weights, scores)
        predicted = fit_svm(X, y, 10, grid if type(shift) is GroupShift else extreme).predict(rows)
        stable = kept.is_stable(rows).numpy()
        shares = (
            stable.mean(),
            (predicted == predicted[0]).all(0).mean(),
            (stable & (kept.model.predict(rows) == truth)).mean(),
            (predicted == truth).mean(1).min(),
        )
        yield [certificate.shift.describe(), *(f"{share:.3f}" for share in shares)]
