"""What the benchmarks share: their data, side-by-side timing, and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file


def load_set(name: str, data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The CIFAR embeddings, or a LIBSVM set, with labels of ±1."""
    if name == "cifar":
        stored = np.load(data / "cifar10_airplane_auto_10d.npz")
        return stored["X"].astype(np.float64), stored["y"]
    X, y = load_svmlight_file(str(data / "libsvm" / name))
    return X.toarray(), np.where(y == y.max(), 1, -1)


def seconds(work: Callable[[], object]) -> float:
    _wait_for_device()
    start = time.perf_counter()
    work()
    _wait_for_device()
    return time.perf_counter() - start


def interleaved(works: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The median time of each, taking turns so that all meet the same machine."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time as each is measured."""
    print("\n|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def _wait_for_device() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
