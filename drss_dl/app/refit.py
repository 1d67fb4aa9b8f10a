"""The `refit` command."""

from omegaconf import DictConfig

from drss_dl.app.hydra_job import plain, run_job
from drss_dl.models.model import Model
from drss_dl.runs.run import Run
from drss_dl.screening.certificate import SCOPE


def refit_from_files(cfg: DictConfig) -> Model:
    settings = plain(cfg)
    model = Run.open(settings.pop("kept")).refit(**settings)
    print(SCOPE)
    return model


def main() -> None:
    run_job("refit", refit_from_files)
