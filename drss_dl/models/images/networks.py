"""Building torchvision's and timm's networks without their last layer, as their weights intend."""

import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch
import torchvision
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from drss_dl._support.download import downloading
from drss_dl._support.errors import InputError, unknown_name

PIXELS = "pixels"
TIMM = "timm/"
RESCALING = ("googlenet", "inception_v3")  # whose published weights need transform_input
AUXILIARY = ("aux1.", "aux2.", "AuxLogits.")


class Preprocessing(NamedTuple):
    """The defaults are what version 1 of the model format used for every network."""

    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    transform_input: bool = False


def is_hub_name(name: str) -> bool:
    """Whether it is the id of a hub model, or a folder with one, and not a name of ours."""
    ours = str(name).startswith(TIMM) or name in (PIXELS, *torchvision.models.list_models())
    return not ours and ("/" in str(name) or Path(str(name)).expanduser().is_dir())


def check_name(name: str) -> None:
    if not str(name).startswith(TIMM):
        known = [PIXELS, *torchvision.models.list_models(torchvision.models)]
        if name not in known:
            raise unknown_name("backbone", name, known)
    elif not _timm().is_model(name.removeprefix(TIMM)):
        raise unknown_name("backbone", name, [TIMM + known for known in _timm().list_models()])


def published(name: str, file_hash: str = "") -> tuple[str, Preprocessing]:
    """Where the weights are published, and what they expect. A file's hash may identify them."""
    if name == PIXELS:
        return "", Preprocessing()
    if name.startswith(TIMM):
        try:
            own = _timm().get_pretrained_cfg(name.removeprefix(TIMM))
        except RuntimeError as error:
            raise InputError(f"timm has no weights called {name}: {error}") from None
        return own.hf_hub_id or own.url or "", Preprocessing(
            tuple(own.mean), tuple(own.std), own.interpolation
        )
    every = torchvision.models.get_model_weights(name)
    # Each published file's name ends with the start of its hash.
    same = [w for w in every if file_hash.startswith(Path(w.url).stem.rpartition("-")[2])]
    weights = same[0] if same else every.DEFAULT
    steps = weights.transforms()
    return weights.url, Preprocessing(
        tuple(steps.mean), tuple(steps.std), steps.interpolation.value, name in RESCALING
    )


def load_network(name: str, path: Path | None, transform_input: bool) -> nn.Module:
    if path is None:
        with downloading(f"the weights of {name}"):
            return _build(name, transform_input, pretrained=True)[0]
    network, dropped = _build(name, transform_input, pretrained=False)
    # DenseNet's published keys have a dot that module names may no longer hold.
    state = {
        re.sub(r"(denselayer\d+\.[a-z]+)\.([12]\.)", r"\1\2", key): value
        for key, value in _read_state_dict(path).items()
        if not key.startswith(dropped)
    }
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"{path} does not fit {name}. {str(error).splitlines()[1].strip()[:200]}"
        ) from None
    return network


def _build(name: str, transform_input: bool, pretrained: bool) -> tuple[nn.Module, tuple[str, ...]]:
    """The network, and the prefixes of the keys that it has no use for."""
    options: dict[str, Any] = {}
    if name.startswith(TIMM):
        options = {
            "model_name": name.removeprefix(TIMM),
            "pretrained": pretrained,
            "num_classes": 0,
        }
        try:
            network = _timm().create_model(**options, dynamic_img_size=True)
        except TypeError:  # only transformers need telling that the size may differ
            network = _timm().create_model(**options)
        heads = network.pretrained_cfg.get("classifier") or ()
        return network, tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
    if name in RESCALING:
        options = {"transform_input": transform_input}
        options |= {} if pretrained else {"aux_logits": False, "init_weights": False}
    network = torchvision.models.get_model(
        name, weights="DEFAULT" if pretrained else None, **options
    )
    linear = [key for key, module in network.named_modules() if isinstance(module, nn.Linear)]
    if not linear:  # SqueezeNet classifies with a convolution
        network.classifier = nn.AdaptiveAvgPool2d(1)
        return network, ("classifier.",)
    parent, _, leaf = linear[-1].rpartition(".")
    setattr(network.get_submodule(parent), leaf, nn.Identity())
    return network, (f"{linear[-1]}.", *AUXILIARY)


def _timm() -> ModuleType:
    try:
        import timm
    except ImportError:
        raise InputError('timm\'s backbones need the extra: pip install ".[timm]"') from None
    return timm


def _read_state_dict(path: Path) -> Mapping[str, Tensor]:
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, SafetensorError, RuntimeError, EOFError, LookupError, OSError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors. "
            "Save the weights with torch.save(model.state_dict(), path)."
        ) from None
    if not isinstance(state, Mapping) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path} is not a state dict: a mapping from names to tensors.")
    return state
