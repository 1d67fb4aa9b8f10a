"""The `train` command."""

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from drss_dl.app.memo import Memo
from drss_dl.app.outputs import REPORT, Summary, write_outputs
from drss_dl.app.settings import as_path, check_settings, plain_errors
from drss_dl.app.tabular import screen_table
from drss_dl.app.words import facts
from drss_dl.screening.audit import audit
from drss_dl.screening.certificate import SCOPE, Certificate


def train(cfg: DictConfig, memo: Memo | None = None) -> Summary:
    """Run the pipeline, write its files into `cfg.output_dir`, and return its summary."""
    check_settings(cfg)
    if cfg.dataset.kind == "table":
        run = screen_table(cfg)
    else:
        from drss_dl.app.finetune import screen_images  # tables need not wait for Lightning

        run = screen_images(cfg, memo or Memo())
    found = None
    if cfg.audit and isinstance(run.certificate, Certificate):
        found = audit(run.certificate, run.X, run.labels, progress=cfg.progress)
        if found.violations:
            raise RuntimeError(f"The audit refuted the certificate, so none was written. {found}")
    folder = as_path(cfg.output_dir).absolute()
    summary = write_outputs(run, found, cfg, folder)
    lines = facts(summary) | {"Files": f"{folder} (open {REPORT})"}
    width = max(map(len, lines))
    print("", *(f"{name:<{width}}  {text}" for name, text in lines.items()), "", SCOPE, sep="\n")
    return summary


def main() -> None:
    memo = Memo()

    @hydra.main(config_path="pkg://drss_dl.conf", config_name="train", version_base="1.3")
    def job(cfg: DictConfig) -> None:
        cfg.output_dir = HydraConfig.get().runtime.output_dir
        with plain_errors():
            train(cfg, memo)

    job()
