"""The `update` command."""

from omegaconf import DictConfig

from drss_dl.app.hydra_job import plain, run_job
from drss_dl.runs.run import Run
from drss_dl.screening.certificate import SCOPE


def update(cfg: DictConfig) -> Run:
    settings = plain(cfg)
    run = Run.open(settings.pop("kept")).update(**settings)
    print(f"\n{run}\n\n{SCOPE}")
    return run


def main() -> None:
    run_job("update", update)
