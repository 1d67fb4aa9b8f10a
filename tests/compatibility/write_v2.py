"""Wrote the files in v2/. Run it with release 3b676cb on the path, and never with a later one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from drss_dl import Box, DRSSCallback

FOLDER = Path(__file__).absolute().parent / "v2"


def write():
    FOLDER.mkdir()
    os.chdir(FOLDER)
    y = np.arange(330) % 3
    X = (np.random.default_rng(0).normal(size=(330, 2)) + 5 * np.eye(3, 2)[y]).round(2)
    for name, rows in [("data.csv", slice(240)), ("more.csv", slice(240, None))]:
        np.savetxt(name, np.c_[X, y][rows], "%g", ",", header="a,b,label", comments="")
    quick = "multi_class=ovo shift=group S=0.02 keep.share=0.6 rule=sphere report.scales=[]"
    for command in (
        f"train dataset=table dataset.path=data.csv {quick} output_dir=run",
        "refit kept=run add=more.csv predict=more.csv output_dir=extended",
    ):
        program = [sys.executable, "-c", "from drss_dl.app.cli import main; main()"]
        subprocess.run([*program, *command.split()], check=True)
    for path in [*FOLDER.rglob("*.yaml"), *FOLDER.rglob("*.json"), *FOLDER.rglob("*.html")]:
        path.write_text(path.read_text().replace(str(FOLDER), "/data"))

    callback = DRSSCallback(2, Box(0.9, 1.1), "1", multi_class="ovo", install=True, rule="sphere")
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(2, 3))
    callback.screen(model, torch.utils.data.DataLoader(list(zip(X, y, strict=True))[:60], 16))
    states = {callback.state_key: callback.state_dict()}
    torch.save({"callbacks": states, "state_dict": model.state_dict()}, "checkpoint.pt")


if __name__ == "__main__":
    write()
