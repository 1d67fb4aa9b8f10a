"""Running a command's function as a Hydra job, whose settings and log are part of its run.

Hydra would write both into the folder before the job starts, over those of the run that is there.
Our configs turn that off, and they are written together with the results.
"""

import contextlib
import io
import logging
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError, visible
from drss_dl._support.storage import files_below, write_text
from drss_dl.app.console import plain_output
from drss_dl.app.overrides import named_numbers
from drss_dl.app.unused import warn_of_unused
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import FAILURE, SETTINGS
from drss_dl.runs.publishing import JOB

log = logging.getLogger(__name__)

Command = Callable[[DictConfig], object]
BY_NAME = ("class_weight", "group_weight", "class_factors", "group_factors")


class JobRecord(NamedTuple):
    settings: dict[str, str]  # the text of each file
    log_name: str
    log: io.StringIO

    def carried(self, folder: Path) -> list[str]:
        """If the user has had Hydra write the settings itself."""
        subdir = HydraConfig.get().output_subdir
        return [f"{subdir}/{name}" for name in files_below(folder / subdir)] if subdir else []

    def write(self, stage: Path) -> None:
        for name, text in (self.settings | {self.log_name: self.log.getvalue()}).items():
            write_text(stage / name, text)


class _PastHydra(BaseException):
    """Hydra puts a line of its own before any `Exception` that it catches."""


def run_job(name: str, command: Command) -> None:
    started = time.time()

    @hydra.main(config_path="pkg://drss_dl.conf", config_name=name, version_base="1.3")
    def job(cfg: DictConfig) -> None:
        try:
            _run(name, command, cfg, started)
        except Exception as error:
            raise _PastHydra(error) from None

    try:
        with _lazy_help_allowed():
            job()
    except _PastHydra as failure:
        raise failure.args[0] from failure.args[0].__cause__


@contextlib.contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 on, argparse refuses a help text of Hydra's that is not a string."""
    if not hasattr(ArgumentParser, "_check_help"):
        yield
        return
    with mock.patch.object(ArgumentParser, "_check_help"):
        yield


def plain(cfg: DictConfig) -> dict[str, Any]:
    """The settings as Python's own values, which is all that the layers below take."""
    if missing := sorted(key for key in map(str, cfg) if OmegaConf.is_missing(cfg, key)):
        raise InputError(f"Set {' and '.join(f'{key}=...' for key in missing)}. --help explains.")
    values: Any = OmegaConf.to_container(cfg, resolve=True)
    return {key: named_numbers(own) if key in BY_NAME else own for key, own in values.items()}


def _run(name: str, command: Command, cfg: DictConfig, started: float) -> None:
    own = HydraConfig.get()
    folder = Path(own.runtime.output_dir)
    made_by_hydra = folder.stat().st_ctime >= started and not any(folder.iterdir())
    with _recording(name, cfg) as record, plain_output():
        if name != "update" or own.mode == RunMode.MULTIRUN or Path(own.run.dir) != Path():
            cfg.output_dir = str(folder)  # an update has none, unless it is given one
        try:
            with contextlib.chdir(own.runtime.cwd):  # the user's paths start there
                warn_of_unused(name, cfg, own.overrides.task)
                command(cfg)
        except Exception as error:
            if own.mode != RunMode.MULTIRUN or "sweep_summary" not in own.callbacks:
                if made_by_hydra:
                    with contextlib.suppress(OSError):
                        folder.rmdir()
                raise
            # The other jobs go on. The sweep's summary reports this one, and fails in the end.
            log.error("Error: %s", error, exc_info=not isinstance(error, InputError | OSError))
            _note_failure(RunFolder(folder), error, record)


def _note_failure(folder: RunFolder, error: Exception, record: JobRecord) -> None:
    """An earlier run stays as it is, with its own settings."""
    earlier = folder.own_files()
    with folder.publish("failure", carry=earlier) as stage:
        write_text(stage / FAILURE, visible(f"{error}\n"))
        if not earlier:
            record.write(stage)


@contextlib.contextmanager
def _recording(name: str, cfg: DictConfig) -> Iterator[JobRecord]:
    own, settings = HydraConfig.get(), {}
    chosen = any(override.startswith("hydra.output_subdir=") for override in own.overrides.hydra)
    if name in SETTINGS and not (chosen or own.output_subdir):
        parts = {"config": cfg, "hydra": {"hydra": own}, "overrides": own.overrides.task}
        settings = {f"{SETTINGS[name]}/{k}.yaml": OmegaConf.to_yaml(v) for k, v in parts.items()}
    record = JobRecord(settings, f"{own.job.name}.log", io.StringIO())
    for chatty in ("httpx", "httpx2", "huggingface_hub"):  # which would log every request
        logging.getLogger(chatty).setLevel(logging.ERROR)
    handler, token = logging.StreamHandler(record.log), JOB.set(record)
    logging.getLogger().addHandler(handler)
    try:
        yield record
    finally:
        logging.getLogger().removeHandler(handler)
        JOB.reset(token)
