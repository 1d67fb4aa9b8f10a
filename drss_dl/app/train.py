"""The `train` command."""

from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from omegaconf import DictConfig

from drss_dl.app.finetune import finetune
from drss_dl.app.settings import as_path, check_settings
from drss_dl.errors import InputError
from drss_dl.storage import write_json


def train(cfg: DictConfig) -> dict[str, Any]:
    """Run the pipeline, write its files into `cfg.output_dir`, and return its summary."""
    check_settings(cfg)
    certificate, validation_accuracy, test_accuracy = finetune(cfg)
    folder = as_path(cfg.output_dir)
    certificate.save(folder / "certificate.safetensors")
    summary = {
        "n_train": len(certificate.removable),
        "n_removable": certificate.n_removable,
        "screening_rate": certificate.rate,
        "paper_rate": certificate.paper_rate,
        "validation_accuracy": validation_accuracy,
        "test_accuracy": test_accuracy,
        "lam": certificate.lam,
        "S": cfg.S,
    }
    write_json(folder / "summary.json", summary)
    print(f"Test accuracy: {test_accuracy}\n{certificate}\nFiles: {folder}")
    return summary


@hydra.main(config_path="pkg://drss_dl.conf", config_name="train", version_base="1.3")
def main(cfg: DictConfig) -> None:
    cfg.output_dir = HydraConfig.get().runtime.output_dir
    try:
        train(cfg)
    except InputError as error:
        raise CompactHydraException(f"Error: {error}") from None
