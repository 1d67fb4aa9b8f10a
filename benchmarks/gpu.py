"""Solves, certificates and the backbone on a GPU beside the CPU, on data that is made here."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch
import torchvision
from safetensors.torch import save_file
from torch import Tensor

from benchmarks.common import print_table, seconds
from drss_dl import GroupShift, L2Ball, fit_svm, screen_samples
from drss_dl._support.inputs import CPU
from drss_dl.models.images.backbone import Backbone

LAM = 10
GROWTH = 10  # the device alone also takes up to this many times the samples
RESULTS_AGREE = 1e-3  # as a share of the greatest value
RATES_AGREE = 0.02  # a search may take another path where sums round otherwise

Timed = Callable[[], Tensor | float]  # it returns values, or a certificate's rate


class Sizes(NamedTuple):
    """What both sides take."""

    rows: int = 200_000
    wide_rows: int = 10_000
    width: int = 512
    reweightings: int = 256
    certified: int = 10_000
    classes: int = 10
    effort: float = 1.0
    images: int = 512
    image_size: int = 96
    network: str = "resnet50"


class Work(NamedTuple):
    name: str
    samples: int
    prepare: Callable[[int, torch.device], Timed]


def samples(n: int, width: int, classes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Gaussian classes of unit variance, whose centres lie about four apart."""
    random, y = np.random.default_rng(0), np.arange(n) % classes
    centres = 8**0.5 * np.eye(classes, width)
    X = random.standard_normal((n, width), np.float32) + centres[y]
    return torch.as_tensor(X).to(device), torch.as_tensor(y).to(device)


def solve(width: int, classes: int, draws: int, n: int, device: torch.device) -> Timed:
    X, y = samples(n, width, classes, device)
    weights = torch.as_tensor(np.random.default_rng(1).uniform(0.5, 2, (draws, n))).to(device)
    return lambda: fit_svm(X, y, LAM, weights.squeeze(0), multi_class="ovo").coef


def certify(classes: int, ball: bool, effort: float, n: int, device: torch.device) -> Timed:
    X, y = samples(n, 10, classes, device)
    terms = X, y, LAM, L2Ball(1.1) if ball else GroupShift(y, 0.5, 2)
    screen = partial(screen_samples, multi_class="ovo", advice=False, progress=False)
    return lambda: screen(*terms, effort=effort).rate


def embed(sizes: Sizes, weights: Path, n: int, device: torch.device) -> Timed:
    backbone, side = Backbone(sizes.network, weights, sizes.image_size, device), sizes.image_size
    images = list(np.random.default_rng(0).integers(256, size=(n, side, side, 3), dtype=np.uint8))
    backbone.features(images[:1])  # builds the network
    return lambda: torch.cat([backbone.features(images[at : at + 256]) for at in range(0, n, 256)])


def works(sizes: Sizes, weights: Path) -> Iterator[Work]:
    width, draws, many = sizes.width, sizes.reweightings, sizes.classes
    yield Work("one solve, 10-d", sizes.rows, partial(solve, 10, 2, 1))
    yield Work(f"one solve, {width}-d", sizes.wide_rows, partial(solve, width, 2, 1))
    yield Work(f"{draws} reweightings, 10-d", sizes.certified, partial(solve, 10, 2, draws))
    yield Work(f"one solve, {many} classes", sizes.certified, partial(solve, 10, many, 1))
    name = f"{sizes.network}, {sizes.image_size} pixels a side"
    yield Work(name, sizes.images, partial(embed, sizes, weights))
    for classes in (2, many):
        for ball, shift in ((False, "each × 0.5 to 2"), (True, "L2Ball(1.1)")):
            name = f"a certificate, {classes} classes, {shift}"
            yield Work(name, sizes.certified, partial(certify, classes, ball, sizes.effort))


def timed(work: Work, n: int, device: torch.device) -> tuple[float, Tensor | float]:
    run, found = work.prepare(n, device), list[Tensor | float]()
    return seconds(lambda: found.append(run())), found[0]


def agreement(expected: Tensor | float, found: Tensor | float) -> tuple[bool, str]:
    if isinstance(expected, Tensor) and isinstance(found, Tensor):
        error = float((found.cpu() - expected).abs().max() / expected.abs().max())
        return error <= RESULTS_AGREE, f"within {error:.0e}"
    gap = abs(float(found) - float(expected))
    return gap <= RATES_AGREE, f"rates {expected:.3f} and {found:.3f}"


def measure(work: Work, device: torch.device, allowed: float) -> tuple[bool, list[str]]:
    """Whether the sides agree, and the row's figures. All should fit `allowed` seconds."""
    start, n = time.monotonic(), work.samples
    on_cpu, expected = timed(work, n, CPU)
    on_device, found = timed(work, n, device)
    agrees, words = agreement(expected, found)
    growth, larger = min(GROWTH, int((allowed - time.monotonic() + start) / on_device)), ["", ""]
    if growth > 1:
        larger = [f"{growth * n:,}", f"{timed(work, growth * n, device)[0]:.3g}"]
    times = (f"{value:.3g}" for value in (on_cpu, on_device, on_cpu / on_device))
    return agrees, [f"{n:,}", *times, words, *larger]


def run(device: torch.device, sizes: Sizes, allowed: float) -> list[str]:
    """Print the table in about `allowed` seconds, and return the works whose sides disagree."""
    end, wrong = time.monotonic() + allowed, []

    def rows(every: list[Work]) -> Iterator[list[str]]:
        for done, work in enumerate(every):
            if (left := end - time.monotonic()) <= 0:
                yield [work.name, "", "", "", "", "not run: out of time", "", ""]
                continue
            agrees, figures = measure(work, device, left / (len(every) - done))
            if not agrees:
                wrong.append(work.name)
            yield [work.name, *figures]

    with TemporaryDirectory() as folder:
        weights = Path(folder) / "random.safetensors"
        save_file(torchvision.models.get_model(sizes.network).state_dict(), weights)
        header = "work", "samples", "CPU (s)", "device (s)", "CPU / device", "results"
        print_table((*header, "more samples", "device (s)"), rows(list(works(sizes, weights))))
    return wrong


def warm_up(device: torch.device) -> None:
    """The first calls compile the CPU's loops, and load the device's libraries."""
    for side in (CPU, device):
        for width, classes, draws in ((10, 2, 1), (10, 3, 4), (512, 2, 1)):
            solve(width, classes, draws, 2000, side)()
        for ball in (False, True):
            certify(3, ball, 0.1, 300, side)()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda:0", help="such as cuda:1")
    parser.add_argument("--minutes", type=float, default=5, help="after which no work starts")
    parser.add_argument("--check", action="store_true", help="only look for the device")
    options = parser.parse_args(arguments)
    device, count = options.device, torch.cuda.device_count()
    if not torch.cuda.is_available():
        cause = "finds no GPU or driver" if torch.version.cuda else "was built without CUDA"
        raise SystemExit(f"This needs a CUDA device, and torch {torch.__version__} {cause}.")
    if device.type != "cuda" or (device.index or 0) >= count:
        raise SystemExit(f"--device must be one of cuda:0 to cuda:{count - 1}, not {device}.")
    torch.cuda.set_device(device.index or 0)  # the one that the timer waits for
    threads = torch.get_num_threads()
    print(f"{torch.cuda.get_device_name()} beside {threads} CPU threads, torch {torch.__version__}")
    if not options.check:
        warm_up(device)
        if wrong := run(device, Sizes(), 60 * options.minutes):
            raise SystemExit(f"The device and the CPU disagree on: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
