"""The Trainer's checkpoint files: reading the best one, and giving them the installed SVM."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from drss_dl._support.errors import InputError
from drss_dl._support.storage import atomic_path
from drss_dl.screening.provenance import embedding_keys

CERTIFIED = "certified.ckpt"


def monitored(trainer: Any) -> Any:
    """The first ModelCheckpoint that ranks its files by a metric, if there is one."""
    ranking = (saver for saver in trainer.checkpoint_callbacks if getattr(saver, "monitor", None))
    return next(ranking, None)


def read(path: str | Path) -> dict[str, Any]:
    try:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, pickle.UnpicklingError) as error:
        raise InputError(
            f"The checkpoint {str(path)!r} is missing, or holds more than tensors and plain values "
            f"({type(error).__name__}). Load it yourself, and call callback.screen(model, loader)."
        ) from None
    return checkpoint


def read_if_same(path: str | Path, model: nn.Module, last_layer: str) -> dict[str, Any] | None:
    """The checkpoint, if it can be read and has the model's weights up to the last layer."""
    try:
        checkpoint = read(path)
    except InputError:
        return None
    stored, own = checkpoint["state_dict"], model.state_dict()
    keys = [key for key in embedding_keys(model, last_layer) if key in stored]
    return checkpoint if keys and all(torch.equal(stored[k], own[k].cpu()) for k in keys) else None


def update_saved(
    trainer: Any, model: nn.Module, last_layer: str, states: Mapping[str, Any]
) -> bool:
    """Put the last layer and these states into each checkpoint of the certified weights."""
    names = [
        getattr(saver, f"{kind}_model_path", "")
        for saver in trainer.checkpoint_callbacks
        for kind in ("best", "last")
    ]
    outside = set(embedding_keys(model, last_layer))
    layer = {
        k: v.cpu()
        for k, v in model.state_dict().items()
        if k not in outside and isinstance(v, torch.Tensor)
    }
    updated = False
    for path in {Path(name).resolve() for name in names if name}:
        checkpoint = read_if_same(path, model, last_layer)
        # A layer of another shape would leave the file unfit for the user's own class.
        if checkpoint and all(
            k in checkpoint["state_dict"] and checkpoint["state_dict"][k].shape == v.shape
            for k, v in layer.items()
        ):
            checkpoint["state_dict"].update(layer)
            checkpoint.get("callbacks", {}).update(states)
            with atomic_path(path) as partial, partial.open("wb") as file:
                torch.save(checkpoint, file)
            updated = True
    return updated
