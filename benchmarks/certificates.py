"""Large certificates beside the backbone's pass over as many images."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import Pair, Setting, interleaved, load_set
from drss_dl import GroupShift, L2Ball, screen_samples
from drss_dl.formats.images.folders import image_folder
from drss_dl.formats.images.pictures import ImageFiles
from drss_dl.models.images.backbone import Backbone
from drss_dl.models.images.features import extract_features
from drss_dl.shifts import Shift

SAMPLED_IMAGES = 1024  # the pass takes the same time for each image, so it is timed on these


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
