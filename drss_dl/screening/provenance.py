"""Which weights and which dataset gave a certificate's embeddings, so that both can be checked."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from copy import deepcopy
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Subset

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import as_array
from drss_dl._support.storage import digest_tensors
from drss_dl._support.torch_state import evaluating, folding_layers, seeded

Origin = dict[str, Any]  # "last_layer", "weights", and "samples"

MARKED_SAMPLES = 48
COMPILED = "_orig_mod."


def find_layer(model: nn.Module, name: str) -> nn.Module:
    """A submodule by name, with or without the parts that torch.compile adds to it."""
    named = model.named_modules(remove_duplicate=False)
    layers = {_uncompiled(key): module for key, module in named}
    if not name or _uncompiled(name) not in layers:
        raise unknown_name("last_layer", name, [key for key in reversed(layers) if key])
    return layers[_uncompiled(name)]


def embedding_keys(model: nn.Module, last_layer: str) -> list[str]:
    """The names of all weights and buffers outside the last layer."""
    last = {
        id(value) for value in find_layer(model, last_layer).state_dict(keep_vars=True).values()
    }
    state = model.state_dict(keep_vars=True)
    return [k for k, v in state.items() if isinstance(v, Tensor) and id(v) not in last]


def weights_digest(model: nn.Module, last_layer: str) -> str:
    """A hash of the weights in eval mode.

    A layer that merges weights in eval mode, as in LoRA, rounds differently on each device. For
    such a model on an accelerator, a second hash follows, of the merge as the CPU would make it.
    """
    away = {
        name: (layer, [p.detach().clone() for p in layer.parameters(recurse=False)])
        for name, layer in folding_layers(model).items()
        if any(not p.is_cpu for p in layer.parameters(recurse=False))
    }
    with evaluating(model):
        state, keys = model.state_dict(), embedding_keys(model, last_layer)
        digest = digest_tensors({_uncompiled(key): state[key] for key in keys})
        merged = {
            name: layer
            for name, (layer, before) in away.items()
            if not all(map(torch.equal, before, layer.parameters(recurse=False)))
        }
    if not merged:
        return digest
    for name, layer in merged.items():
        state |= deepcopy(layer).cpu().eval().state_dict(prefix=name and f"{name}.")
    return f"{digest} {digest_tensors({_uncompiled(key): state[key] for key in keys})}"


def same_weights(first: str | None, second: str) -> bool:
    return not set((first or "").split()).isdisjoint(second.split())


def describes(origin: Origin | None, model: nn.Module, pairs: Tensor | None = None) -> bool:
    """`pairs` are the coefficients of a fit in pairs, which mean nonsense in an nn.Linear."""
    if origin is None:
        raise InputError("This was not made from a model, so it names no weights to compare with.")
    layer = find_layer(model, origin["last_layer"])
    if pairs is not None and isinstance(layer, nn.Linear) and layer.weight.shape == pairs.shape:
        miss = (layer.weight.detach().cpu().double() - pairs.cpu()).abs().max()
        if miss <= 0.01 * pairs.abs().max().cpu():  # even in bfloat16
            return False
    return same_weights(origin["weights"], weights_digest(model, origin["last_layer"]))


def keys_of(dataset: Any) -> list[str] | None:
    """Of its samples, if those are mappings. A Trainer drops the columns that it does not use."""
    with seeded(0, torch.device("cpu")):
        item = dataset[0]
    plain = isinstance(item, Mapping) and all(isinstance(key, str) for key in item)
    return list(item) if plain else None


def sample_marks(dataset: Any, seed: int = 0, keys: list[str] | None = None) -> dict[str, Any]:
    """Hashes of a split's indices, and of some of its samples: whole, and each single value."""
    spread = np.unique(np.linspace(0, len(dataset) - 1, MARKED_SAMPLES).astype(int)).tolist()
    with seeded(seed, torch.device("cpu")):
        items = [list(_leaves(_only(dataset[position], keys))) for position in spread]
    columns = zip(*([leaf for leaf in item if leaf.size == 1] for item in items), strict=False)
    indices = None
    while isinstance(dataset, Subset):
        own = as_array(dataset.indices).astype(np.int64)
        indices, dataset = own if indices is None else own[indices], dataset.dataset
    return {
        "indices": None if indices is None else _digest([indices]),
        "whole": _digest([leaf for item in items for leaf in item]),
        "labels": [_digest(column) for column in columns],
    }


def check_same_samples(marks: Mapping[str, Any], dataset: Any) -> None:
    """The inputs may be augmented, but the split and the labels must be the certified ones."""
    found = sample_marks(dataset, keys=marks.get("keys"))
    indices = {marks["indices"], found["indices"]}
    other_split = len(indices) == 2 and None not in indices
    if found["whole"] == marks["whole"] and not other_split:
        return
    if other_split or (found["labels"] and not set(marks["labels"]) <= set(found["labels"])):
        raise InputError(
            "This dataset has the right length, but not the certified samples in their order. "
            "Was its split drawn again? Seed the split, or keep the very dataset that was screened."
        )
    if (None in indices or len(indices) == 2) and found == sample_marks(
        dataset, 1, marks.get("keys")
    ):
        warnings.warn(
            "This dataset's inputs differ from the certified ones. That is fine if they are the "
            "same samples, in the same order, under another transform.",
            stacklevel=3,
        )


def _only(item: Any, keys: list[str] | None) -> Any:
    has_all = keys and isinstance(item, Mapping) and set(keys) <= set(item)
    return [item[key] for key in keys or ()] if has_all else item


def _leaves(item: Any) -> Iterator[np.ndarray]:
    if isinstance(item, Mapping | tuple | list):
        for part in item.values() if isinstance(item, Mapping) else item:
            yield from _leaves(part)
    elif isinstance(item, Tensor) and item.layout == torch.strided and not item.is_complex():
        yield item.detach().cpu().double().numpy()
    elif isinstance(item, Number | str) or hasattr(item, "__array_interface__"):
        array = np.asarray(item)
        yield array.astype(np.float64 if array.dtype.kind in "biuf" else str)


def _digest(arrays: Any) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:32]


def _uncompiled(name: str) -> str:
    return f"{name}.".replace(COMPILED, "").removesuffix(".")
