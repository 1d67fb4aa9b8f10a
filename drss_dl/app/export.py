"""The `export` command."""

from pathlib import Path

from omegaconf import DictConfig

from drss_dl.app.hydra_job import plain, run_job
from drss_dl.runs.run import Run


def export(cfg: DictConfig) -> Path:
    settings = {key: value for key, value in plain(cfg).items() if key != "output_dir"}
    return Run.open(settings.pop("kept")).export(**settings)


def main() -> None:
    run_job("export", export)
