"""Shifts of many groups, each beside the box around it, which ignores what a group shares."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import Setting, adult_cells, adult_columns, load_set, print_table, seconds
from drss_dl import Box, GroupShift, RegionShift, audit, screen_samples
from drss_dl.screening.certificate import Certificate

RACE, SEX = 8, 9


class Row(NamedTuple):
    data: str
    groups: str
    X: np.ndarray
    y: np.ndarray
    shift: GroupShift
    lam: float = 10
    loss: str = "hinge"


def rows(data: Path) -> Iterator[Row]:
    cifar, random = load_set("cifar", data), np.random.default_rng(0)
    n = len(cifar[0])
    yield Row(
        "CIFAR embeddings", "20 at random", *cifar, GroupShift(random.integers(20, size=n), 0.5, 2)
    )
    for count in (5, 6, 20, 100):
        yield Row("CIFAR embeddings", f"{count} clusters", *cifar, RegionShift(count, 0.5, 2))
    triangles = (1 - np.abs(11 * random.random((n, 1)) - np.arange(12))).clip(0)
    yield Row(
        "CIFAR embeddings", "12 overlapping, over time", *cifar, GroupShift(triangles, 0.25, 2)
    )
    yield Row(
        "cats and dogs, 10-d",
        "20 clusters",
        *load_set("cifar10 cat dog", data),
        RegionShift(20, 0.8, 1.25),
    )
    cells = adult_cells(data / "tables" / "adult.csv.gz")[:8000]
    shift = GroupShift(np.char.add(cells[:, RACE], cells[:, SEX]), 0.8, 1.25)
    yield Row("Adult, 8,000 rows", "race × sex", *adult_columns(cells), shift)
    X, y = load_set("cifar10_dinov2", data)
    yield Row(
        "DINOv2 airplanes and automobiles",
        "20 clusters",
        X[y < 2],
        y[y < 2],
        RegionShift(20, 0.8, 1.25),
        1,
    )
    yield Row(
        "CIFAR embeddings, squared hinge",
        "20 clusters",
        *cifar,
        RegionShift(20, 0.8, 1.25),
        loss="squared_hinge",
    )
    X, y = load_set("cifar10 cat dog", data)
    shift = GroupShift(random.integers(1000, size=len(y)), 0.9, 1.1)
    yield Row("cats and dogs, 10-d", "1,000 at random", X, y, shift)


def run(setting: Setting) -> None:
    header = (
        "data",
        "λ",
        "groups",
        "factors",
        "rate",
        "ceiling",
        "violations",
        "the box's rate",
        "time / the box's",
    )
    print_table(header, (_measure(row, setting) for row in rows(setting.data)))


def _measure(row: Row, setting: Setting) -> list[object]:
    X, low, high = (
        torch.as_tensor(row.X, device=setting.device),
        row.shift.low[0],
        row.shift.high[0],
    )
    screen = partial(screen_samples, X, row.y, row.lam, loss=row.loss, advice=False, progress=False)
    found: list[Certificate] = []
    own = seconds(lambda: found.append(screen(row.shift)))
    box = seconds(lambda: found.append(screen(Box(low.item(), high.item()))))
    report = audit(found[0], X, row.y, targets=64, progress=False)
    rates = (
        f"{found[0].rate:.3f}",
        f"{report.ceiling:.3f}",
        report.violations,
        f"{found[1].rate:.3f}",
    )
    return [row.data, row.lam, row.groups, f"{low:g} to {high:g}", *rates, f"{own / box:.2g}"]
