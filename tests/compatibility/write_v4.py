"""Wrote the files in v4/. Run it with release 8357600 on the path, and never with a later one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from drss_dl import DRSSCallback, GroupShift

FOLDER = Path(__file__).absolute().parent / "v4"


def write():
    FOLDER.mkdir()
    os.chdir(FOLDER)
    y = np.arange(210) % 3
    X = (np.random.default_rng(0).normal(size=(210, 2)) + 2.5 * np.eye(3, 2)[y]).round(2)
    labels = np.array(["früh", "mittag", "spät"])[y]
    # That release left a column called id out, and numbered the rows itself.
    rows = [f"{1000 + n},{a:g},{b:g},{labels[n]}\n" for n, (a, b) in enumerate(X)]
    for name, own in [
        ("data.csv", rows[:150]),
        ("more.csv", rows[150:180]),
        ("last.csv", rows[180:]),
    ]:
        Path(name).write_text("".join(["id,a,b,label\n", *own]), "cp1252")
    Path("forget.txt").write_text("7\n")
    Path("relabel.csv").write_text("id,label\n12,mittag\n")
    quick = "multi_class=ovo shift=group S=0.1 keep.merge=true keep.share=0.3 report.scales=[]"
    for command in (
        f"train dataset=table dataset.path=data.csv dataset.split=[6,2,2] {quick} output_dir=run",
        "update kept=run add=more.csv forget=forget.txt relabel=relabel.csv output_dir=run",
        "refit kept=run add=last.csv output_dir=extended",
    ):
        program = [sys.executable, "-c", "from drss_dl.app.cli import main; main()"]
        subprocess.run([*program, *command.split()], check=True)

    shift = GroupShift(y[:60], 0.9, 1.1)
    callback = DRSSCallback(2, shift, "1", multi_class="ovo", install=True, merge=True)
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(2, 3))
    callback.screen(model, torch.utils.data.DataLoader(list(zip(X, y, strict=True))[:60], 16))
    states = {callback.state_key: callback.state_dict()}
    torch.save({"callbacks": states, "state_dict": model.state_dict()}, "checkpoint.pt")


if __name__ == "__main__":
    write()
