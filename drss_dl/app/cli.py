"""The `drss-dl` command, which hands its arguments to one of the Hydra applications."""

import argparse
import importlib
import sys

from drss_dl import __version__
from drss_dl.app.console import plain_console
from drss_dl.app.overrides import quoted_if_needed

COMMANDS = {
    "train": "fine-tune, and certify the removable samples of images, texts or a table",
    "refit": "fit the last layer again from a kept set, with other weights or another λ",
    "update": "add, relabel and forget samples of a run, and certify it again",
    "predict": "classify new samples with a run's model",
    "export": "copy the data without the samples that can go",
    "reproduce": "redraw the paper's experiments, with its rule beside ours",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="drss-dl",
        description="Certify the training samples that no covered shift will ever need.",
        epilog="Settings are key=value. 'drss-dl train' alone runs an offline demonstration, "
        "and 'drss-dl COMMAND --help' gives examples and lists the settings.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    command = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    sys.argv[:2] = [f"drss-dl {command}"]
    run(command)


def run(command: str) -> None:
    # Hydra's parser rejects -m between two settings, which is where people tend to put it.
    sys.argv[1:] = sorted(sys.argv[1:], key=lambda word: word not in ("-m", "--multirun"))
    sys.argv[1:] = map(quoted_if_needed, sys.argv[1:])
    with plain_console():
        importlib.import_module(f"drss_dl.app.{command}").main()
