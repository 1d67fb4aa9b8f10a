"""What an update of a few texts costs, beside the first run."""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Setting, print_table, seconds

FIRST, ADDED = 3000, 150


def run(setting: Setting) -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = "texts", "classes", "first run (s)", "update (s)", "update / first run"
        print_table(header, _times(setting.data / "text" / "banking77_train.csv", Path(folder)))


def _times(source: Path, folder: Path) -> Iterator[list[object]]:
    """Each is a command of its own, with its imports. The cache starts empty."""
    with source.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    intents, random = sorted({label for _, label in rows}), np.random.default_rng(0)
    for name, classes, joined in (("questions", 25, 1), ("eight questions each", 4, 8)):
        pools = [[text for text, label in rows if label == own] for own in intents[:classes]]
        labels = random.integers(classes, size=FIRST + ADDED)
        texts = [" ".join(random.choice(pools[label], joined, False)) for label in labels]
        (place := folder / name).mkdir()
        for part, span in (("first", slice(FIRST)), ("more", slice(FIRST, None))):
            with (place / f"{part}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([header, *zip(texts[span], labels[span], strict=True)])
        first = seconds(partial(_command, place, "train", "dataset=text", "dataset.path=first.csv"))
        later = seconds(partial(_command, place, "update", "kept=run", "add=more.csv"))
        yield [name, classes, f"{first:.0f}", f"{later:.0f}", f"{later / first:.2f}"]


def _command(folder: Path, *words: str) -> None:
    program = sys.executable, "-c", "from drss_dl.app.cli import main; main()"
    own = "output_dir=run", "cache_dir=cache"
    subprocess.run([*program, *words, *own], cwd=folder, check=True, capture_output=True)
