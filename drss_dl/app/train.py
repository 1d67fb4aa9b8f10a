"""The `train` command."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig

from drss_dl._support.errors import InputError
from drss_dl.app.hydra_job import plain, run_job
from drss_dl.runs.memo import Memo
from drss_dl.runs.names import REPORT
from drss_dl.runs.run import Run
from drss_dl.runs.settings import Settings
from drss_dl.runs.summary_text import next_step
from drss_dl.screening.certificate import SCOPE


def train(cfg: DictConfig, memo: Memo | None = None) -> Run:
    run = Run.from_settings(settings_of(values := plain(cfg)), values["output_dir"], memo)
    step = f"\nNext: {next_step(run.folder)}" * (run.summary["screened"] == "samples")
    print(f"\n{run} (open {REPORT}){step}\n{SCOPE}")
    return run


def settings_of(values: Mapping[str, Any]) -> Settings:
    """A config may name a shift of the user's own by its `_target_`."""
    if "_target_" not in values["shift"]:
        return Settings.of(values)
    try:
        shift = instantiate(values["shift"], _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise InputError(str(error)) from None
    return Settings.of({**values, "shift": shift()})


def main() -> None:
    run_job("train", partial(train, memo=Memo()))
