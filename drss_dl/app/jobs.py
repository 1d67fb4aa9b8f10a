"""Running a command's function as a Hydra job."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from drss_dl.errors import InputError
from drss_dl.storage import write_text

log = logging.getLogger(__name__)

FAILURE = "error.txt"


def run_job(name: str, command: Callable[[DictConfig], object]) -> None:
    @hydra.main(config_path="pkg://drss_dl.conf", config_name=name, version_base="1.3")
    def job(cfg: DictConfig) -> None:
        own = HydraConfig.get()
        cfg.output_dir = own.runtime.output_dir
        (failure := Path(cfg.output_dir) / FAILURE).unlink(missing_ok=True)
        try:
            with contextlib.chdir(own.runtime.cwd):  # the user's paths start there
                command(cfg)
        except Exception as error:
            if own.mode != RunMode.MULTIRUN or "sweep_summary" not in own.callbacks:
                raise
            # The other jobs go on. The sweep's summary reports this one, and fails in the end.
            log.error("Error: %s", error, exc_info=not isinstance(error, InputError | OSError))
            write_text(failure, f"{error}\n")

    job()
