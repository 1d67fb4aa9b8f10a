"""Runs one page's examples in order, in a folder with the files and the model that they name."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import dump_svmlight_file

from tests.app.runs import some_questions, write_images
from tests.runs.commands import succeed


class Page(NamedTuple):
    blocks: list[tuple[str, str]]

    @classmethod
    def of(cls, path):
        return cls(re.findall(r"^```(\w*)\n(.*?)^```", path.read_text("utf-8"), re.S | re.M))

    @property
    def text(self):
        return "".join(code for language, code in self.blocks if language in ("python", "sh"))

    @property
    def commands(self):
        return [line for language, code in self.blocks if language == "sh" for line in words(code)]

    @property
    def has_examples(self):
        return "drss-dl " in self.text or "drss_dl" in self.text

    @property
    def needs_hub(self):
        return "dataset=text" in self.text


def words(script):
    return [shlex.split(line, comments=True) for line in script.splitlines()]


def animals(first, count):
    random = np.random.default_rng(first)
    kinds = random.integers(2, size=count)
    table = pd.DataFrame(random.normal(size=(count, 3)) + 1.5 * kinds[:, None])
    table.columns = "age", "height", "length"
    ids, site = [f"T{first + row}" for row in range(count)], random.choice(["east", "west"], count)
    return table.assign(id=ids, site=site, label=np.array(["cat", "dog"])[kinds])


def write_files(text):
    data, X = animals(0, 400), np.random.default_rng(0).normal(size=(400, 8))
    X[:, 0] += 4 * (data.label == "dog")
    data.to_csv("data.csv", index=False)
    animals(400, 40).to_csv("week2.csv", index=False)
    animals(500, 100).drop(columns="label").to_csv("new.csv", index=False)
    data.drop(columns="label").assign(price=100 + 20 * data.age + X[:, 1]).to_csv(
        "prices.csv", index=False
    )
    Path("fixes.csv").write_text("id,label\nT1,cat\nT2,dog\n")
    Path("ids.txt").write_text("T3\n")
    np.save("vectors.npy", X)
    Path("labels.txt").write_text("\n".join(data.label))
    Path("shards").mkdir()
    for part in range(2):
        rows = pd.DataFrame({"embedding": list(X), "label": data.label})[part::2]
        rows.to_parquet(f"shards/part-{part}.parquet", index=False)
    if "questions.csv" in text:
        some_questions(Path("questions.csv"), intents=3)
        Path("new_questions.txt").write_text("Where is my card?\n")
    if "libsvm" in text:
        Path("libsvm").mkdir()
        dump_svmlight_file(X[:60], data.label[:60] == "dog", "libsvm/sonar_scale")
    if "photos" in text:
        write_images(Path("photos"), count=10)
        write_backbone()


def write_backbone():
    """Random weights where torchvision would have put its download."""
    from torchvision.models import ResNet50_Weights, resnet50

    (folder := Path(os.environ["TORCH_HOME"], "hub", "checkpoints")).mkdir(parents=True)
    state = resnet50(zero_init_residual=True).state_dict()
    torch.save(state, folder / Path(ResNet50_Weights.DEFAULT.url).name)


def own_loop():
    from lightning import LightningModule

    class Network(LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Linear(4, 2))

        def forward(self, rows):
            return self.layers(rows)

        def training_step(self, batch, _):
            return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    def loader(table):
        X, y = (
            torch.tensor(table.iloc[:, :3].to_numpy()),
            torch.tensor(table.label.to_numpy() == "dog"),
        )
        return torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X.float(), y.long()), 32)

    names = "loader", "validation_loader", "new_loader"
    return {name: loader(animals(n, 200)) for n, name in enumerate(names)} | {"model": Network()}


def run(page):
    write_files(page.text)
    if re.search(r'=run\b|"run', page.text.partition("drss-dl train")[0]):  # it takes one as given
        succeed(Path(), "train", "dataset=table", "dataset.path=data.csv", "output_dir=run")
    names = own_loop() if "loader" in page.text else {}
    for language, code in page.blocks:
        if language == "python":
            exec(code, names)
        for program, *arguments in words(code) if language == "sh" else ():
            if program == "drss-dl":
                succeed(Path(), *arguments)


if __name__ == "__main__":
    run(Page.of(Path(sys.argv[1])))
