"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
from collections.abc import Callable, Iterable
from pathlib import Path

import torch

from benchmarks import (
    certificates,
    guarantees,
    host_reads,
    kept_sets,
    labels,
    leave_one_out,
    many_classes,
    many_groups,
    merging,
    narrow_classes,
    on_disk,
    pipeline,
    rates,
    regression,
    renewal,
    scale,
    shortcuts,
    solvers,
    updates,
    waits,
)
from benchmarks.common import Pair, Setting, print_table


def side_by_side(pairs: Callable[[Setting], Iterable[Pair]]) -> Callable[[Setting], None]:
    header = "work", "beside", "ours (s)", "theirs (s)", "theirs / ours"
    return lambda setting: print_table(header, map(Pair.row, pairs(setting)))


SECTIONS: dict[str, Callable[[Setting], None]] = {
    "rates": rates.run,
    "large": lambda setting: rates.run(setting, rates.LARGE_ROWS),
    "solver": side_by_side(solvers.pairs),
    "wide": side_by_side(solvers.wide_pairs),
    "certificates": side_by_side(certificates.pairs),
    "classes": many_classes.run,
    "narrow": narrow_classes.run,
    "sizes": narrow_classes.run_sizes,
    "groups": many_groups.run,
    "waits": waits.run,
    "merging": merging.run,
    "regression": regression.run,
    "regression-solver": regression.run_solves,
    "rules": leave_one_out.run,
    "suspects": labels.run_suspects,
    "unfamiliar": labels.run_unfamiliar,
    "kept": kept_sets.run,
    "updates": updates.run,
    "renewal": renewal.run,
    "shapes": scale.run_shapes,
    "shortcuts": side_by_side(shortcuts.pairs),
    "pipeline": side_by_side(pipeline.pairs),
    "scale": scale.run,
    "disk": on_disk.run,
    "disk-large": lambda setting: on_disk.run(setting, largest=7),
    "ranges": guarantees.run,
    "reads": host_reads.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all but disk-large"
    )
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        help="a folder with the data that docs/benchmarks.md lists",
    )
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda:0")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    setting = Setting(options.data.expanduser().absolute(), options.device)
    sections = options.sections or [name for name in SECTIONS if name != "disk-large"]
    needed = [setting.embeddings, setting.libsvm]
    for path in needed + (
        [setting.images, setting.weights] if {"pipeline", "certificates"} & set(sections) else []
    ):
        if not path.exists():
            parser.error(f"{path} is missing")
    on_cuda = setting.device.type == "cuda"
    print(
        f"{torch.cuda.get_device_name(setting.device) if on_cuda else setting.device}, "
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )
    for name in sections:
        SECTIONS[name](setting)


if __name__ == "__main__":
    main()
