"""The real commands, in a forked child that may be killed or find the disk full."""

import errno
import gc
import itertools
import os
import signal
import sys
import traceback
from pathlib import Path

import hydra.core.plugins
import torch

from drss_dl._support.storage import files_below
from drss_dl.app import (
    cli,
    train,  # noqa: F401 (so that no child imports them)
)
from drss_dl.runs.names import MANIFEST, WORKSPACE
from drss_dl.runs.report import page as report
from tests.app.runs import write_table
from tests.datasets import blobs

KILLED = -signal.SIGKILL
TRAIN = "train", "dataset=table", "shift=box", "rule=sphere", "keep.share=0.5", "report.scales=[]"
TRAIN += "lam=10", "dataset.scale=false"


# Once here, or each child would pay for these first uses.
report._template()
hydra.core.plugins.Plugins.instance()


def table(path, n=200, seed=0):
    X, y = blobs(n, seed=seed, separation=1.8)
    write_table(path, X, label=y)


def training(name="a.csv", *more):
    return *TRAIN, f"dataset.path={name}", "output_dir=run", *more


def command(folder, *arguments, before=lambda: None):
    """The exit code and the output of `drss-dl` in this folder."""
    read, write = os.pipe()
    if (child := os.fork()) == 0:
        code = 1
        try:
            gc.disable()  # a collection would copy all the parent's pages
            torch.set_num_threads(1)
            os.chdir(folder)
            sys.stdout = sys.stderr = os.fdopen(write, "w", buffering=1)
            sys.argv = ["drss-dl", *arguments]
            before()
            cli.main()
            code = 0
        except SystemExit as stop:
            code = int(bool(stop.code))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(code)
    os.close(write)
    with os.fdopen(read) as pipe:
        output = pipe.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), output


def succeed(folder, *arguments):
    code, output = command(folder, *arguments)
    assert code == 0, output
    return output


def killed_before_rename(number):
    seen = itertools.count()

    def hook(event, _):
        if event == "os.rename" and next(seen) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    return lambda: sys.addaudithook(hook)


def disk_full_from(number):
    """From this operation on, nothing that needs room succeeds."""
    seen = itertools.count()

    def hook(event, args):
        writes = event == "open" and args[2] & os.O_CREAT and "__pycache__" not in str(args[0])
        if event == "os.mkdir":
            writes = not Path(args[0]).exists()
        if (writes or event in ("os.symlink", "os.link")) and next(seen) >= number:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return lambda: sys.addaudithook(hook)


def contents(folder):
    """Every file's bytes, without the folder's lock and workspace."""
    names = [name for name in files_below(folder) if WORKSPACE not in Path(name).parts]
    return {name: (folder / name).read_bytes() for name in names}


def meaning(folder):
    """As `contents`, but equal for two tries at one command, wherever they ran."""
    from safetensors import safe_open

    found = {}
    for name, content in contents(folder).items():
        if name.endswith(".safetensors"):  # whose header has no fixed order
            with safe_open(folder / name, "pt") as file:
                content = file.metadata()["sha256"]
        found[name] = None if name.endswith((MANIFEST, ".log")) else content
    return found
