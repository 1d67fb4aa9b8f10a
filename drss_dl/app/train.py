"""The `train` command."""

from functools import partial

from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl.app.jobs import run_job
from drss_dl.app.loaded import Loaded, load_table
from drss_dl.app.memo import Memo
from drss_dl.app.outputs import Summary, check_outputs, write_outputs
from drss_dl.app.scoring import embed
from drss_dl.app.screened import screen
from drss_dl.app.settings import as_path, check_settings
from drss_dl.app.words import facts, next_step
from drss_dl.encoders.encoder import Encoder
from drss_dl.runs.names import REPORT
from drss_dl.screening.audit import audit
from drss_dl.screening.certificate import SCOPE, Certificate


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


def prepare(cfg: DictConfig) -> tuple[Loaded, tuple[Tensor, Encoder | None]]:
    """All that does not depend on λ or the shift."""
    if cfg.dataset.kind in ("table", "embeddings"):
        data = load_table(cfg)
    else:
        from drss_dl.app.images import load_images  # tables need not wait for torchvision

        data = load_images(cfg)
    return data, embed(data, data.split.train, cfg)


def main() -> None:
    run_job("train", partial(train, memo=Memo()))
