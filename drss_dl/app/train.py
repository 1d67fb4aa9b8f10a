"""The `train` command."""

from functools import partial

from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl.app.hydra_job import run_job
from drss_dl.app.memo import Memo
from drss_dl.app.outputs import Summary, check_outputs, write_outputs
from drss_dl.app.scoring import embed
from drss_dl.app.screening import screen
from drss_dl.app.settings import check_settings
from drss_dl.app.shifts import build_shift
from drss_dl.app.summary_text import facts, next_step
from drss_dl.runs.names import REPORT
from drss_dl.screening.audit import audit
from drss_dl.screening.certificate import SCOPE, Certificate
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Reading, source_named


def train(cfg: DictConfig, memo: Memo | None = None) -> Summary:
    """Run the pipeline, write its files into `cfg.output_dir`, and return its summary."""
    check_settings(cfg)
    check_outputs(cfg)
    settings = OmegaConf.masked_copy(cfg, ["backbone", "head", "kernel", "seed", "device"])
    key = f"{settings} {OmegaConf.to_container(cfg.dataset, resolve=True)}"
    data, embedded = (memo or Memo()).fetch(key, partial(prepare, cfg))
    run = screen(data, embedded, cfg)
    found = None
    if cfg.audit and isinstance(run.certificate, Certificate):
        found = audit(run.certificate, run.X, run.labels, progress=cfg.progress)
        if found.violations:
            raise RuntimeError(f"The audit refuted the certificate, so none was written. {found}")
    folder = as_path(cfg.output_dir).absolute()
    summary = write_outputs(run, found, cfg)
    lines = facts(summary) | {"Files": f"{folder} (open {REPORT})"}
    if summary["screened"] == "samples":
        lines["Next"] = next_step(folder)
    width = max(map(len, lines))
    print("", *(f"{name:<{width}}  {text}" for name, text in lines.items()), "", SCOPE, sep="\n")
    return summary


def prepare(cfg: DictConfig) -> tuple[Dataset, tuple[Tensor, Encoder | None]]:
    """All that does not depend on λ or the shift."""
    data = source_named(cfg.dataset.kind).load(cfg, partial(_on_read, cfg))
    return data, embed(data, data.split.train, cfg)


def _on_read(cfg: DictConfig, reading: Reading) -> None:
    groups = reading.labels if reading.groups is None else reading.groups
    build_shift(cfg, groups[reading.split.train])  # to fail before the long work


def main() -> None:
    run_job("train", partial(train, memo=Memo()))
