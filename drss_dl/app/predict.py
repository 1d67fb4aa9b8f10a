"""The `predict` command."""

import pyarrow as pa
from omegaconf import DictConfig

from drss_dl.app.hydra_job import plain, run_job
from drss_dl.runs.run import Run


def predict(cfg: DictConfig) -> pa.Table:
    settings = plain(cfg)
    return Run.open(settings.pop("model")).predict(settings.pop("input"), **settings)


def main() -> None:
    run_job("predict", predict)
