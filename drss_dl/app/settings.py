"""Checks of the config, made before any long work starts."""

from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from drss_dl.errors import InputError
from drss_dl.inputs import check_number
from drss_dl.screening.samples import check_rule
from drss_dl.svm.losses import get_loss

WHOLE_NUMBERS = {  # and the least value of each
    "seed": 0,
    "head.dim": 1,
    "head.epochs": 1,
    "head.batch_size": 1,
    "backbone.batch_size": 1,
}


def check_settings(cfg: DictConfig) -> None:
    if missing := sorted(_missing_keys(cfg)):
        raise InputError(f"Set {' and '.join(f'{key}=...' for key in missing)}")
    check_number(cfg.lam, "lam", positive=True)
    check_number(cfg.S, "S")
    check_number(cfg.head.lr, "head.lr", positive=True)
    check_number(cfg.head.weight_decay, "head.weight_decay")
    for key, least in WHOLE_NUMBERS.items():
        value = OmegaConf.select(cfg, key)
        if not isinstance(value, int) or value < least:
            raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}.")
    get_loss(cfg.loss)
    check_rule(cfg.rule)
    choose_device(cfg.device)


def _missing_keys(cfg: DictConfig) -> list[str]:
    return [f"dataset.{key!s}" for key in cfg.dataset if OmegaConf.is_missing(cfg.dataset, key)]


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None


def build(node: DictConfig, **arguments: Any) -> Any:
    """Call a config's `_target_`, and let our own errors through unwrapped."""
    try:
        target = instantiate(node, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise InputError(str(error)) from None
    return target(**arguments)


def as_path(value: object) -> Path:
    return Path(str(value)).expanduser()
