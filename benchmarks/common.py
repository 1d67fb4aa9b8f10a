"""What the benchmarks share: their data, side-by-side timing, and tables."""

import gzip
import re
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file
from torch import Tensor

from drss_dl.formats.images.builtin import CIFAR_CLASSES

EMBEDDINGS = "cifar10_airplane_auto_10d.npz"


class Setting(NamedTuple):
    data: Path
    device: torch.device

    @property
    def embeddings(self) -> Path:
        return self.data / EMBEDDINGS

    @property
    def libsvm(self) -> Path:
        return self.data / "libsvm"

    @property
    def images(self) -> Path:
        return self.data / "cifar10"

    @property
    def weights(self) -> Path:
        return self.data / "resnet50.pth"


class Pair(NamedTuple):
    """Median seconds for the same work, done by us and by a peer."""

    work: str
    peer: str
    ours: float
    theirs: float

    def row(self) -> list[str]:
        times = (f"{value:.3g}" for value in (self.ours, self.theirs))
        ratio = self.theirs / self.ours
        return [self.work, self.peer, *times, f"{ratio:,.{2 if ratio < 10 else 0}f}"]


def load_set(name: str, data: Path) -> tuple[np.ndarray, np.ndarray]:
    """A set by its name in docs/rates.md. Two classes have labels of ±1."""
    if name == "cifar":
        stored = np.load(data / EMBEDDINGS)
        return stored["X"].astype(np.float64), stored["y"]
    if name in ("banking77_minilm", "cifar10_dinov2", "sst2_minilm"):
        stored = np.load(data / f"{name}.npz")
        return stored["X"].astype(np.float64), stored["y"]
    if name == "adult":
        return _adult(data / "tables" / "adult.csv.gz")
    kind, *classes = name.split()
    if kind in ("cifar10", "wide"):
        stored = np.load(data / ("cifar10_10d.npz" if kind == "cifar10" else "cifar10_2048d.npz"))
        X, y = stored["X"].astype(np.float64), stored["y"]
        if classes:
            first, second = map(CIFAR_CLASSES.index, classes)
            X, y = (
                X[np.isin(y, (first, second))],
                np.where(y == second, 1, -1)[np.isin(y, (first, second))],
            )
        if kind == "wide":
            X -= X.mean(0)
            X /= np.linalg.norm(X, axis=1).mean()
        return X, y
    X, y = load_svmlight_file(str(data / "libsvm" / name))
    return X.toarray(), np.where(y == y.max(), 1, -1)


def _adult(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """60% of the rows."""
    X, y = adult_columns(adult_cells(path))
    rows = np.random.default_rng(0).permutation(len(X))[: round(0.6 * len(X))]
    return X[rows], y[rows]


def adult_cells(path: Path) -> np.ndarray:
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    return np.array([[cell.strip() for cell in line.split(",")] for line in lines if line.strip()])


def adult_columns(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standardised numbers and one column for each word, and the labels."""
    columns = []
    for column in cells.T[:-1]:
        if np.char.isdecimal(column).all():
            numbers = column.astype(float)[:, None]
            columns.append((numbers - numbers.mean()) / numbers.std())
        else:
            columns.append(column[:, None] == np.unique(column))
    return np.hstack(columns), np.where(np.char.startswith(cells[:, -1], ">"), 1, -1)


def synthetic(n: int, setting: Setting) -> tuple[Tensor, Tensor]:
    rows, labels = blurred(*load_set("cifar", setting.data), n)
    return torch.as_tensor(rows).to(setting.device), torch.as_tensor(labels).to(setting.device)


def blurred(X: np.ndarray, y: np.ndarray, n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """n rows drawn with replacement, each blurred by 0.3 of its class's spread."""
    random = np.random.default_rng(seed)
    chosen = random.integers(len(X), size=n)
    rows, labels = X[chosen], y[chosen]
    for label in (-1, 1):
        members, blur = labels == label, 0.3**2 * np.cov(X[y == label].T)
        rows[members] += random.multivariate_normal(np.zeros(len(blur)), blur, members.sum())
    return rows, labels


def seconds(work: Callable[[], object]) -> float:
    _wait_for_device()
    start = time.perf_counter()
    work()
    _wait_for_device()
    return time.perf_counter() - start


def interleaved(
    works: Sequence[Callable[[], object]], repeats: int, turns: Sequence[int] | None = None
) -> list[float]:
    """The median time of each. They alternate, so that all meet the same machine.

    `turns` says how often each runs in a round: quick work needs more runs for a steady median.
    """
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, own, count in zip(works, times, turns or [1] * len(works), strict=True):
            own += [seconds(work) for _ in range(count)]
    return list(map(statistics.median, times))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time as each is measured."""
    print("\n|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def _wait_for_device() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


@contextmanager
def own_memory() -> Iterator[list[int]]:
    """Resident bytes other than those of mapped files, as Linux reports them every 10 ms."""

    def read() -> int:
        return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(read())

    samples, done = [read()], threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    yield samples
    done.set()


Result = TypeVar("Result")


def in_fresh_process(work: Callable[..., Result], *arguments: object) -> Result:
    """So that no peak of memory carries over from earlier work."""
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(work, *arguments).result()
