"""Turning settings into paths, devices and objects."""

from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig

from drss_dl._support.errors import InputError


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
