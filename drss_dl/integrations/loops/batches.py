"""Finding a batch's labels and a model's inputs in it, by evidence and never by a guess."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import as_array
from drss_dl.formats.tables.labelling import are_measurements

Adapter = Callable[[Any], tuple[Any, Any]] | tuple[str, str]
Key = int | str

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
IGNORE_INDEX = -100
NAME_THEM = (
    "Name the two keys of a dict batch, as adapter=('image', 'label'), or pass as adapter= a "
    "function from a batch to (inputs, labels)."
)


class Reached(BaseException):
    """Ends a pass that has done all that is needed. A model's own `except Exception` lets it by."""


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]


def class_labels(values: Any) -> np.ndarray:
    """One class a sample. One-hot rows become their positions."""
    labels = as_array(values)
    labels = labels.astype(np.float64) if labels.dtype.kind == "f" else labels
    labels = labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        return labels.argmax(1)
    if labels.ndim != 1 or (labels.dtype.kind == "f" and (labels != labels.round()).any()):
        raise InputError(
            "The labels are soft, or there are several a sample, but the SVM needs one class for "
            "each. Pass loader= with hard labels, or an adapter= that returns them. To predict a "
            'number, pass loss="epsilon_insensitive".'
        )
    if labels.dtype.kind in "if" and (labels == IGNORE_INDEX).any():
        raise InputError(
            f"Some labels are {IGNORE_INDEX}, the ignore index, and are not trained on. Pass the "
            "labelled rows alone, as loader=DataLoader(Subset(dataset, indices), batch_size=64)."
        )
    return labels


def require_classes(labels: np.ndarray) -> None:
    if are_measurements(labels):
        raise InputError(
            f"{len(labels):,} samples have {len(np.unique(labels)):,} different labels, which look "
            'like measurements. To predict a number, pass loss="epsilon_insensitive".'
        )


def numeric_labels(values: Any) -> np.ndarray:
    labels = as_array(values)
    labels = labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels
    if labels.ndim != 1 or labels.dtype.kind not in "biuf" or not np.isfinite(labels).all():
        raise InputError(
            "A regression needs one finite number for each sample. An adapter= can return it."
        )
    return labels.astype(np.float64)


def find_label_key(
    batch: Any,
    size: int,
    outputs: int | None,
    loss_target: Callable[[], Any],
    as_labels: Callable[[Any], np.ndarray] = class_labels,
) -> Key:
    """`loss_target` gives what the training loss takes as its target, if that is known."""
    if isinstance(batch, Mapping):
        parts = dict(batch)
        if len(named := [key for key in LABEL_KEYS if key in batch]) == 1:
            return named[0]
    elif isinstance(batch, tuple | list) and len(batch) >= 2:
        parts = dict(enumerate(batch))
    else:
        raise InputError(f"A batch is a {type(batch).__name__}, with no labels. {NAME_THEM}")
    found: dict[Key, np.ndarray] = {}
    for key, part in parts.items():
        with suppress(ValueError, TypeError, RuntimeError):
            labels = as_labels(part)
            found |= {key: labels} if len(labels) == size else {}
    if len(parts) == 2 and 1 in parts and (1 in found or not found):
        return 1
    target = loss_target()
    if target is not None:
        target = as_labels(target)
        fitting = [key for key, labels in found.items() if np.array_equal(labels, target)]
    elif as_labels is numeric_labels:
        fitting = list(found)
    else:
        fitting = [key for key, labels in found.items() if _could_be_classes(labels, outputs)]
    if len(fitting) != 1:
        raise InputError(
            f"It is not clear which of the batch's {len(parts)} parts is the label. {NAME_THEM}"
        )
    return fitting[0]


def check_keys(batch: Any, adapter: tuple[str, str]) -> None:
    if not isinstance(batch, Mapping) or len(adapter) != 2:
        raise InputError("adapter must be a function, or two keys of a dict batch.")
    for key in adapter:
        if key not in batch:
            raise unknown_name("key of the batch", key, batch)


def call_with(model: nn.Module, inputs: Any) -> Call:
    """A tuple is several arguments. A dict is keywords, if they fit `forward`."""
    if isinstance(inputs, Mapping):
        with suppress(TypeError):
            _signature(model).bind(**inputs)
            return Call((), inputs)
    return Call(inputs if isinstance(inputs, tuple) else (inputs,), {})


def calls_without_label(model: nn.Module, batch: Any, label: Key, first: str | None) -> list[Call]:
    """The parts before the label or, of a dict, all that `forward` takes, such as a mask.

    A `forward` with **kwargs gets every key. If it refuses them, the next call leaves out those
    that no module in the model names.
    """
    if not isinstance(batch, Mapping):
        assert isinstance(label, int)
        if len(batch) == 2:
            return [call_with(model, batch[1 - label])]
        return [Call(tuple(batch[:label] or batch[1:]), {})]
    parameters = _signature(model).parameters
    others = {key: value for key, value in batch.items() if key != label}
    named = {key: value for key, value in others.items() if key in parameters}
    if first is None and len(others) == 1:
        (first,) = others
    if first is not None and first not in named:
        call = call_with(model, others.pop(first))
        call = Call(call.args, {**named, **call.kwargs})
    elif named:
        call = Call((), named)
    else:
        return [call_with(model, others)]
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return [call]
    inner = {name for module in model.modules() for name in _parameter_names(module)}
    known = {key: value for key, value in others.items() if key in inner}
    return [Call(call.args, {**more, **call.kwargs}) for more in (others, known)]


def _parameter_names(module: nn.Module) -> list[str]:
    try:
        return list(_signature(module).parameters)
    except (TypeError, ValueError):  # compiled code may have no signature
        return []


def _signature(model: nn.Module) -> inspect.Signature:
    return inspect.signature(getattr(model, "_orig_mod", model).forward)


def _could_be_classes(labels: np.ndarray, outputs: int | None) -> bool:
    if outputs is None or labels.dtype.kind not in "biuf":
        return outputs is None or len(np.unique(labels)) <= max(2, outputs)
    return bool(labels.min() >= -1 and labels.max() < max(2, outputs))
