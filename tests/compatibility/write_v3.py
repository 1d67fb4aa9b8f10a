"""Wrote the files in v3/. Run it with release 827f2a9 on the path, and never with a later one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from drss_dl import Box, DRSSCallback

FOLDER = Path(__file__).absolute().parent / "v3"


def write():
    FOLDER.mkdir()
    os.chdir(FOLDER)
    y = np.arange(150) % 3
    X = (np.random.default_rng(0).normal(size=(150, 2)) + 5 * np.eye(3, 2)[y]).round(2)
    for name, rows in [("data.csv", slice(120)), ("more.csv", slice(120, None))]:
        table = np.c_[X, y, np.arange(150) + 1000][rows]
        np.savetxt(name, table, "%g", ",", header="a,b,label,name", comments="")
    quick = "multi_class=ovo shift=group S=0.1 keep.share=0.6 dataset.id=name report.scales=[]"
    for command in (
        f"train dataset=table dataset.path=data.csv {quick} output_dir=run",
        "refit kept=run add=more.csv archive=data.csv output_dir=extended",
    ):
        program = [sys.executable, "-c", "from drss_dl.app.cli import main; main()"]
        subprocess.run([*program, *command.split()], check=True)

    callback = DRSSCallback(2, Box(0.9, 1.1), "1", multi_class="ovo", install=True, rule="sphere")
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(2, 3))
    callback.screen(model, torch.utils.data.DataLoader(list(zip(X, y, strict=True))[:60], 16))
    states = {callback.state_key: callback.state_dict()}
    torch.save({"callbacks": states, "state_dict": model.state_dict()}, "checkpoint.pt")


if __name__ == "__main__":
    write()
