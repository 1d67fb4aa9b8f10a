"""Large certificates beside the backbone, and a small one beside an earlier release."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from benchmarks.common import Pair, Setting, interleaved, load_set
from drss_dl import GroupShift, L2Ball, screen_samples
from drss_dl.shifts import Shift
from drss_dl.sources.images.backbone import Backbone
from drss_dl.sources.images.features import extract_features
from drss_dl.sources.images.folders import image_folder
from drss_dl.sources.images.pictures import ImageFiles

RELEASE = "68e520f"
SAMPLED_IMAGES = 1024  # the pass takes the same time for each image, so it is timed on these
SMALL = """
import time
from sklearn.datasets import load_breast_cancer
from drss_dl import GroupShift, screen_samples
X, y = load_breast_cancer(return_X_y=True)
X, start = (X - X.mean(0)) / X.std(0), time.perf_counter()
rate = screen_samples(X, y, 10, GroupShift(y, 0.5, 2), progress=False).rate
print(time.perf_counter() - start, rate)
"""


def pairs(setting: Setting) -> Iterator[Pair]:
    every = image_folder(str(setting.images))
    images = ImageFiles(every.root, every.ids[:SAMPLED_IMAGES])
    passes = []
    for precision in ("fp32", "bf16"):
        backbone = Backbone("resnet50", setting.weights, 96, setting.device, precision)
        backbone([images.load(0)])
        passes.append(partial(extract_features, images, backbone, progress=False))
    exact, rough = interleaved(passes, 1)
    yield Pair(f"the backbone in bf16, {len(images):,} images", "in fp32", rough, exact)
    ten, easy, hard = (
        load_set(name, setting.data)
        for name in ("cifar10", "wide airplane automobile", "wide cat dog")
    )
    rows: list[tuple[str, tuple[np.ndarray, np.ndarray], float, Shift, dict[str, Any]]] = [
        ("45 pairs, L2Ball(1.1)", ten, 10, L2Ball(1.1), {}),
        ("the same, on every core", ten, 10, L2Ball(1.1), {"n_jobs": -1}),
        ("45 pairs, each class × 0.8 to 1.25", ten, 10, GroupShift(ten[1], 0.8, 1.25), {}),
        ("wide airplanes and automobiles, L2Ball(0.3)", easy, 1, L2Ball(0.3), {}),
        ("wide cats and dogs, L2Ball(0.3)", hard, 1, L2Ball(0.3), {}),
        ("the same, without advice", hard, 1, L2Ball(0.3), {"advice": False}),
    ]
    for work, (X, y), lam, shift, options in rows:
        terms = torch.as_tensor(X, device=setting.device), y, lam, shift
        screen = partial(screen_samples, *terms, multi_class="ovo", progress=False, **options)
        ours, theirs = interleaved([passes[0], screen], 2, turns=(2, 1))[::-1]
        peer = f"our backbone's pass over {len(X):,} images"
        yield Pair(work, peer, ours, theirs * len(X) / len(images))
    yield small_pair()


def small_pair() -> Pair:
    root = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", RELEASE, "drss_dl"], cwd=root)
    with TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")

        def run(folder: Path | str) -> list[float]:
            path = os.environ | {"PYTHONPATH": str(folder)}
            output = subprocess.check_output([sys.executable, "-c", SMALL], cwd=folder, env=path)
            return list(map(float, output.split()))

        ours, theirs = zip(*((run(root), run(old)) for _ in range(2)), strict=True)
    work = f"breast cancer, both classes × 0.5 to 2 (rate {ours[0][1]:.3f})"
    times = (median(time for time, _ in runs) for runs in (ours, theirs))
    return Pair(work, f"release {RELEASE} (rate {theirs[0][1]:.3f})", *times)
