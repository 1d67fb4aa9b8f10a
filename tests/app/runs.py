"""Running the commands, in this process or as a user would."""

import subprocess
import sys

from hydra import compose, initialize_config_module

from drss_dl.app.train import train
from tests.datasets import ROOT


def config(folder, *overrides):
    places = [f"output_dir={folder}/out", f"cache_dir={folder}/cache", "progress=false"]
    with initialize_config_module("drss_dl.conf", version_base="1.3"):
        return compose("train", [*places, *overrides])


def run(folder, *overrides):
    return train(config(folder, *overrides))


def script(name, folder, *arguments):
    command = [sys.executable, ROOT / "scripts" / f"{name}.py", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)
