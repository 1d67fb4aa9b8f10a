"""The steps that start from image files, each beside its plain counterpart."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
import torch
import torchvision
from torch import Tensor
from torch.utils.data import DataLoader, Subset
from torchvision import transforms

from benchmarks.common import Pair, Setting, interleaved, load_set
from benchmarks.solvers import compare
from drss_dl import L2Ball, screen_samples
from drss_dl.formats.images.folders import image_folder
from drss_dl.formats.images.pictures import ImageFiles
from drss_dl.models.images.backbone import Backbone
from drss_dl.models.images.features import extract_features
from drss_dl.models.images.networks import Preprocessing
from drss_dl.samples.splits import split_by_class

SIZE, BATCH = 96, 64
AGREEMENT = 1e-4


def pairs(setting: Setting) -> Iterator[Pair]:
    every = image_folder(str(setting.images), ["airplane", "automobile"])
    rows = split_by_class(every.labels, (6, 2, 2), seed=0).train
    images = ImageFiles(every.root, [every.ids[i] for i in rows], [every.labels[i] for i in rows])
    X, y = load_set("cifar", setting.data)
    embeddings = torch.as_tensor(X, device=setting.device)
    found: dict[str, Tensor] = {}
    ours, plain, certifying = interleaved(
        [
            lambda: found.update(ours=our_pass(images, setting)),
            lambda: found.update(plain=plain_pass(images, setting)),
            lambda: screen_samples(embeddings, y, 10, L2Ball(1.1), progress=False),
        ],
        repeats=3,
        turns=(1, 1, 5),
    )
    difference = (found["ours"] - found["plain"]).abs().max().item()
    if difference > AGREEMENT:
        raise RuntimeError(f"The two passes differ by {difference:.1e}.")
    work = f"the backbone's pass over {len(images):,} files (features within {difference:.0e})"
    yield Pair(work, "a plain torchvision loop", ours, plain)
    yield Pair("the best certificate, CIFAR, L2Ball(1.1)", "our backbone's pass", certifying, ours)
    wide = found["ours"].double().numpy()
    signs = np.where(np.asarray(images.labels) == "automobile", 1, -1)
    work = f"one solve, {len(wide)} × {wide.shape[1]} features, λ = 100"
    yield from compare(work, wide, signs, 100, None, setting, 3, ["LIBLINEAR"])
    yield sweep_pair(setting)


def our_pass(images: ImageFiles, setting: Setting) -> Tensor:
    backbone = Backbone("resnet50", str(setting.weights), SIZE, setting.device)
    return extract_features(images, backbone, batch_size=BATCH, progress=False).values


def plain_pass(images: ImageFiles, setting: Setting) -> Tensor:
    network = torchvision.models.resnet50()
    network.load_state_dict(torch.load(setting.weights, weights_only=True))
    network.fc = torch.nn.Identity()
    network.eval().to(setting.device)
    steps = [transforms.Resize((SIZE, SIZE)), transforms.ToTensor()]
    steps.append(transforms.Normalize(*Preprocessing()[:2]))
    folder = torchvision.datasets.ImageFolder(images.root / "train", transforms.Compose(steps))
    positions = {path: position for position, (path, _) in enumerate(folder.samples)}
    chosen = Subset(folder, [positions[str(images.root / name)] for name in images.ids])
    with torch.no_grad():
        batches = DataLoader(chosen, BATCH)
        return torch.cat([network(batch.to(setting.device)).cpu() for batch, _ in batches])


def sweep_pair(setting: Setting) -> Pair:
    """Both are whole commands, from the interpreter's start to the last file written."""
    command = [
        *(sys.executable, "-c", "from drss_dl.app.cli import main; main()", "train"),
        *("dataset=cifar10_airplane_auto", "rule=sphere", "lam=316", "cache_dir=cache"),
        *(f"dataset.root='{setting.images}'", f"backbone.weights='{setting.weights}'"),
        f"device={setting.device}",
    ]
    sizes = ",".join(f"{0.25 * step:g}" for step in range(1, 21))
    with TemporaryDirectory() as folder:
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        run(command)  # fills the cache
        works = [partial(run, [*command, "-m", f"S={sizes}"]), partial(run, command)]
        return Pair("a 20-point sweep over S, sphere rule", "one such run", *interleaved(works, 3))
