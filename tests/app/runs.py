"""Running the commands, in this process or as a user would."""

import csv
import shutil
import subprocess
import sys

import numpy as np
from hydra import compose, initialize_config_module
from PIL import Image

from drss_dl.app.train import train
from tests.datasets import ROOT, SHARED

QUICK = ["progress=false", "report.scales=[]", "head.epochs=3"]
# Terms that are quick, and that a test can repeat in a fit of its own.
PLAIN = {
    "dataset=table": ["lam=10", "shift=l2_ball", "multi_class=ovr", "dataset.scale=false"],
    "dataset=embeddings": ["lam=10", "shift=l2_ball", "dataset.split=[6,2,2]"],
    "dataset=image_folder": ["lam=10", "shift=l2_ball", "multi_class=ovr", "dataset.split=[6,2,2]"],
}


def config(folder, *overrides, name="train", plain=True):
    defaults = (
        []
        if name in ("refit", "export", "update", "predict")
        else [f"cache_dir={folder}/cache", *QUICK]
    )
    defaults += [word for own in overrides if plain for word in PLAIN.get(own, ())]
    with initialize_config_module("drss_dl.conf", version_base="1.3"):
        return compose(name, [f"output_dir={folder}/out", *defaults, *overrides])


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_table(path, X, **columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        header = [*(f"x{j}" for j in range(X.shape[1])), *columns]
        csv.writer(file).writerows([header, *zip(*X.T, *columns.values(), strict=True)])
    return ["dataset=table", f"dataset.path={path}"]


def write_images(root, classes=("dark", "light"), count=20, name="{}.png"):
    random = np.random.default_rng(0)
    for shade, label in enumerate(classes):
        (root / label).mkdir(parents=True)
        for number in range(count):
            pixels = random.integers(0, 60, (6 + number, 9, 3)) + 180 * (np.arange(3) == shade)
            Image.fromarray(pixels.astype(np.uint8)).save(root / label / name.format(number))
    return [
        "dataset=image_folder",
        f"dataset.root={root}",
        "backbone=pixels",
        "dataset.image_size=4",
    ]


def run(folder, *overrides, plain=True):
    return train(config(folder, *overrides, plain=plain)).summary


def script(name, folder, *arguments):
    command = [sys.executable, ROOT / "scripts" / f"{name}.py", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def some_questions(path, intents=6):
    with (SHARED / "text" / "banking77_train.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    chosen = sorted({label for _, label in rows})[:intents]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *[row for row in rows if row[1] in chosen][::2]])
    return path


def some_photos(unpacked, root, count=12):
    for name in ("airplane", "cat"):
        (root / name).mkdir(parents=True)
        for path in sorted((unpacked / "cifar10" / "train" / name).iterdir())[:count]:
            shutil.copy(path, root / name)
    return root
