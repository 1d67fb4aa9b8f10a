"""The Trainer's checkpoint files: reading the best one, and giving them the installed SVM."""

import io
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import IO, Any

import torch
from torch import nn

from drss_dl._support.errors import InputError
from drss_dl._support.storage import atomic_path
from drss_dl.screening.provenance import embedding_keys

CERTIFIED = "certified.ckpt"
UNREADABLE = (OSError, RuntimeError, ValueError, pickle.UnpicklingError)


class Unread:
    """Stands in for each object in a checkpoint that is no plain value, so that no code runs."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def chosen_saver(trainer: Any, weights: Any) -> Any:
    """The ModelCheckpoint whose best file is to be certified, or None for the last weights."""
    ranking = [
        saver
        for saver in trainer.checkpoint_callbacks
        if getattr(saver, "monitor", None) and getattr(saver, "save_top_k", 1)
    ]
    if weights == "last" or (weights is None and not ranking):
        return None
    if weights is None and len(ranking) > 1:
        raise InputError(
            f"Checkpoints are ranked by {' and by '.join(saver.monitor for saver in ranking)}, so "
            "it is not clear which weights you keep. Pass that ModelCheckpoint as weights=, or "
            'weights="last".'
        )
    fitting = [saver for saver in ranking if weights in (None, "best", saver)]
    if not fitting:
        raise InputError(
            "weights= needs a ModelCheckpoint with a monitor among the Trainer's callbacks."
        )
    return fitting[0]


def check_readable(*owners: Any) -> None:
    """Their hyperparameters go into each checkpoint."""
    file = io.BytesIO()
    try:
        torch.save([dict(owner.hparams) for owner in owners if owner is not None], file)
    except (pickle.PicklingError, AttributeError, TypeError):  # which Lightning then leaves out
        return
    try:
        _load_plain_values(file)
    except UNREADABLE as error:
        raise InputError(
            "The best checkpoint will not be readable without running a pickle. Leave objects out "
            'of save_hyperparameters, or pass weights="last" if you keep the last weights.'
        ) from error


def read_weights(path: str) -> dict[str, Any]:
    from lightning.fabric.utilities.cloud_io import get_filesystem  # after the user's own package

    try:
        with get_filesystem(path).open(path, "rb") as file:
            return dict(_load_plain_values(file)["state_dict"])
    except UNREADABLE as error:
        raise InputError(
            f"The checkpoint {path!r} is missing, or cannot be read without running a pickle "
            f"({type(error).__name__}). Load it yourself, and call callback.screen(model, loader)."
        ) from None


@contextmanager
def holding(model: nn.Module, weights: Mapping[str, Any], stay: bool) -> Iterator[None]:
    """The model with these weights. A checkpoint may leave out parts, such as frozen ones."""
    own = model.state_dict()
    if strange := [k for k, v in weights.items() if k not in own or isinstance(v, Unread)]:
        raise InputError(
            f"The model cannot take {strange[0]!r} from the best checkpoint. Load that yourself, "
            "and call callback.screen(model, loader)."
        )
    before = {} if stay else deepcopy(own)
    try:
        model.load_state_dict(weights, strict=False)
        yield
    finally:
        if not stay:
            model.load_state_dict(before)


def _load_plain_values(file: IO[bytes]) -> Any:
    file.seek(0)
    names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    file.seek(0)
    with torch.serialization.safe_globals([(Unread, name) for name in names]):
        return torch.load(file, map_location="cpu", weights_only=True)


def read_if_same(path: str | Path, model: nn.Module, last_layer: str) -> dict[str, Any] | None:
    """The checkpoint, if all of it can be read and it has the model's weights up to the layer."""
    try:
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except UNREADABLE:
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
