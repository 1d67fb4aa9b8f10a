"""Checks and conversions at the public door. Code behind it trusts what it is given."""

import hashlib
import math
import sys
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.memory import host_chunks, require_dense_fits
from drss_dl._support.targets import ONE_CLASS, TUBE, Target, value_codes

CPU = torch.device("cpu")
LARGEST_VALUE = 1e60  # the rules square sums of products, which must not overflow

FEW_CLASSES = 10  # so many different labels may be classes, whatever they look like
PLAIN = frozenset([bool, int, float, str])

Label = bool | int | float | str
Record = TypeVar("Record")


@dataclass(frozen=True)
class TrainingSet:
    """A checked training set, in float64 on the device that will do the work."""

    X: Tensor  # (n, d)
    targets: Tensor  # (n,) positions in `classes`
    classes: tuple[Label, ...]  # sorted
    home: torch.device  # where the caller's X lives
    target: Target | None = None  # of a regression, whose samples all have one class
    values: Tensor | None = None  # (n,) its y, unscaled

    def __len__(self) -> int:
        return len(self.X)

    @property
    def signs(self) -> Tensor:
        """(K, n) labels as ±1: one row for two classes, else one for each against the rest."""
        first = 1 if len(self.classes) == 2 else 0
        positives = torch.arange(first, len(self.classes), device=self.X.device)
        return (self.targets == positives[:, None]).to(self.X.dtype) * 2 - 1

    @cached_property
    def fingerprint(self) -> str:
        """SHA-256 of the values and of which samples share a class, on any device."""
        digest = hashlib.sha256(repr(tuple(self.X.shape)).encode())
        for part in host_chunks(self.X):
            values = part.numpy() + 0.0  # turns -0.0 into 0.0
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        codes = self.targets if self.values is None else value_codes(self.values)
        digest.update(np.ascontiguousarray(codes.cpu().numpy(), dtype="<i8").data)
        return digest.hexdigest()

    def send_home(self, result: Tensor) -> Tensor:
        """Move a result to the caller's device, in float32 only if that has no float64."""
        return moved(result, self.home)


def moved(values: Tensor, device: torch.device) -> Tensor:
    """On this device, and in float32 only if that has no float64."""
    if values.dtype == torch.float64 and working_device(device) != device:
        values = values.float()
    return values.to(device)


def moved_fields(record: Record, device: torch.device) -> Record:
    """A dataclass with its tensors on this device."""
    own: Any = record
    tensors = {name: value for name, value in vars(own).items() if isinstance(value, Tensor)}
    result: Record = replace(own, **{name: moved(v, device) for name, v in tensors.items()})
    return result


def device_of(values: Any) -> torch.device:
    """Where a tensor lives, or the first in a list of them. Anything else is on the CPU."""
    while isinstance(values, list | tuple) and values:
        values = values[0]
    return values.device if isinstance(values, Tensor) else CPU


def as_array(values: Any) -> np.ndarray:
    """Like `np.asarray`, also for tensors on any device, and for lists of them."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return np.asarray(values.float() if values.dtype == torch.bfloat16 else values)
    if isinstance(values, list | tuple) and not PLAIN.issuperset(map(type, values)):
        values = [as_array(v) if isinstance(v, Tensor | list | tuple) else v for v in values]
    return np.asarray(values)


def column_names(values: Any) -> list[str] | None:
    """Of a DataFrame or an Arrow table. Anything else has none."""
    if isinstance(values, Tensor | np.ndarray):
        return None
    names = getattr(values, "column_names", getattr(values, "columns", None))
    return None if names is None else list(map(str, names))


def working_device(home: torch.device) -> torch.device:
    """The caller's device if it has float64, else the CPU."""
    try:
        torch.empty(1, dtype=torch.float64, device=home)
    except TypeError:  # what MPS raises
        return CPU
    return home


def choose_device(name: Any) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None


def check_switch(value: Any, name: str) -> bool:
    """Any word would count as true, even "no"."""
    if not isinstance(value, int | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def check_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number above 0, not {value!r}.")
    return int(value)


def announced_device(home: torch.device, stacklevel: int) -> torch.device:
    """`working_device`, with a warning if that is not the caller's."""
    if (device := working_device(home)) != home:
        warnings.warn(f"{home} has no float64, so this runs on the CPU.", stacklevel=stacklevel + 1)
    return device


def check_samples(X: Any, y: Any, target: Target | None = None) -> TrainingSet:
    home = device_of(X)
    device = announced_device(home, stacklevel=3)
    features = check_matrix(X, device)
    if target is not None:
        values = check_values(y, device, len(features)).clone()
        return TrainingSet(
            features, torch.zeros_like(values).long(), ONE_CLASS, home, target, values
        )
    classes, targets = check_labels(y, len(features))
    return TrainingSet(features, targets.to(device), classes, home)


def check_values(y: Any, device: torch.device, count: int | None = None) -> Tensor:
    """A regression's y, which may be one column."""
    values = as_float64(y, "y", device)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.ndim != 1 or count not in (None, len(values)):
        rows = "" if count is None else f", and X has {count} rows"
        raise InputError(f"y needs one number a sample. Its shape is {tuple(values.shape)}{rows}.")
    return values


def check_labels(y: Any, count: int) -> tuple[tuple[Label, ...], Tensor]:
    classes, targets = encode_labels(y, "y")
    if len(targets) != count:
        raise InputError(f"X has {count} rows but y has {len(targets)} labels.")
    if len(classes) < 2:
        raise InputError(f"y holds the single class {classes[0]!r}. At least two are needed.")
    warn_of_measurements(classes, count)
    return classes, targets


def warn_of_measurements(classes: tuple[Label, ...], count: int) -> None:
    fractions = any(isinstance(label, float) and not label.is_integer() for label in classes)
    if len(classes) > (FEW_CLASSES if fractions else max(FEW_CLASSES, count / 2)):
        warnings.warn(
            f"{count:,} samples have {len(classes):,} different labels, which look like "
            f"measurements or ids. Each counts as a class. For a regression, set loss={TUBE}.",
            stacklevel=2,
        )


def check_matrix(X: Any, device: torch.device) -> Tensor:
    matrix = as_float64(X, "X", device)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(
            f"X must have one row a sample and one column a feature, "
            f"but its shape is {tuple(matrix.shape)}."
        )
    return matrix


def check_weights(weights: Any, n: int, device: torch.device, *, batched: bool = False) -> Tensor:
    """Sample weights of shape (n,), or (B, n) where a batch is allowed. None means ones."""
    if weights is None:
        return torch.ones(n, dtype=torch.float64, device=device)
    values = as_float64(weights, "sample_weight", device)
    if values.ndim not in ((1, 2) if batched else (1,)) or values.shape[-1] != n or not len(values):
        raise InputError(f"sample_weight has shape {tuple(values.shape)}, but X has {n} rows.")
    if (values < 0).any():
        raise InputError(f"sample_weight is negative at {_first_position(values < 0)}.")
    return values


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """One finite number that is at least zero, or above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be one number, not {value!r}.") from None
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "at least 0"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")
    return number


def as_float64(values: Any, name: str, device: torch.device) -> Tensor:
    """A dense, finite float64 tensor. It may share the caller's memory: copy what is to last."""
    sparse = sys.modules.get("scipy.sparse")  # whoever holds such a matrix has imported it
    if sparse is not None and sparse.issparse(values):
        require_dense_fits(values.shape[0], values.shape[-1], name)
        values = values.toarray()
    if not isinstance(values, Tensor):
        try:
            array = as_array(values)
            array = (
                array if np.iscomplexobj(array) else np.require(array, np.float64, ["C", "W", "A"])
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
        values = torch.from_numpy(array)
    if values.is_complex():
        raise InputError(f"{name} holds complex numbers.")
    if values.layout != torch.strided:
        require_dense_fits(values.shape[0], values.shape[-1], name)
        values = values.to_dense()
    tensor: Tensor = values.detach().to(device).to(torch.float64)
    if tensor.numel() and not all(
        abs(end) < LARGEST_VALUE for end in torch.stack(tensor.aminmax()).tolist()
    ):
        unusable = ~(tensor.abs() < LARGEST_VALUE)
        raise InputError(
            f"{name} holds {tensor[unusable][0].item()} at {_first_position(unusable)}. "
            f"Values must be finite (no NaN or infinity) and below {LARGEST_VALUE:g} in size."
        )
    return tensor


def encode_labels(labels: Any, name: str) -> tuple[tuple[Label, ...], Tensor]:
    """The sorted distinct values, and each entry's position among them (on the CPU)."""
    array = as_array(labels)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must hold one value a sample, but its shape is {array.shape}.")
    if array.dtype.kind == "O":
        missing = np.array([value is None or value != value for value in array], dtype=bool)
    else:
        missing = ~np.isfinite(array) if array.dtype.kind == "f" else np.zeros(0, dtype=bool)
    if missing.any():
        raise InputError(f"{name} is missing, NaN or infinite at position {missing.argmax()}.")
    try:
        distinct = np.unique(array)
        positions = np.searchsorted(distinct, array)
    except TypeError:
        raise InputError(f"{name} mixes values that cannot be ordered.") from None
    values = [value.item() if isinstance(value, np.generic) else value for value in distinct]
    plain = tuple(value if isinstance(value, Label) else str(value) for value in values)
    return plain, torch.from_numpy(positions.astype(np.int64))


def _first_position(mask: Tensor) -> str:
    index = mask.nonzero()[0].tolist()
    if len(index) == 2:
        return f"row {index[0]}, column {index[1]}"
    return f"position {', '.join(map(str, index)) or 0}"


def check_lam(lam: Any) -> float | str:
    return (
        lam if isinstance(lam, str) and lam == "auto" else check_number(lam, "lam", positive=True)
    )


def class_weighted(
    class_weight: Any,
    classes: tuple[Label, ...],
    targets: Tensor,
    weights: Tensor,
    kind: str = "class",
) -> Tensor:
    """The weights, each times its class's. "balanced" gives every class the same total weight."""
    if class_weight is None:
        return weights
    return weights * class_factors(class_weight, classes, targets, weights, kind)[targets]


def class_factors(
    class_weight: Any,
    classes: tuple[Label, ...],
    targets: Tensor,
    weights: Tensor,
    kind: str = "class",
) -> Tensor:
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = weights.new_zeros(len(classes)).index_add(0, targets, weights)
        return (totals.sum() / (totals.count_nonzero() * totals)).nan_to_num(0, 0)
    if not isinstance(class_weight, Mapping):
        raise InputError(
            f'{kind}_weight must be "balanced", or map names to numbers, not {class_weight!r}.'
        )
    return factors_of(class_weight, classes, kind).to(weights.device)


class NumberedClasses(tuple[Label, ...]):
    """Classes that can also be named by the numbers that their file gave them."""

    by_number: dict[str, str]

    @classmethod
    def of(cls, classes: tuple[Label, ...], names: Sequence[str]) -> tuple[Label, ...]:
        if not names:
            return classes
        found = cls(classes)
        found.by_number = {str(number): name for number, name in enumerate(names)}
        return found


def find_label(name: object, labels: Sequence[Label], kind: str) -> int:
    if (position := position_of(name, labels)) is None:
        raise unknown_name(kind, name.item() if isinstance(name, Tensor) else name, labels)
    return position


def position_of(name: object, labels: Sequence[Label]) -> int | None:
    """A command line cannot tell 3 from "3", so either spelling serves."""
    name = name.item() if isinstance(name, Tensor) else name
    for position, label in enumerate(labels):
        if name == label or str(name) == str(label):
            return position
    for position, label in enumerate(labels):  # a file cannot tell 1 from "01" either
        with suppress(TypeError, ValueError):
            if isinstance(name, str) != isinstance(label, str) and float(str(name)) == float(label):
                return position
    spellings = [unicodedata.normalize("NFC", str(own)) for own in (*labels, name)]
    if (position := spellings.index(spellings[-1])) < len(labels):  # as macOS spells a folder's é
        return position
    if isinstance(labels, NumberedClasses) and str(name) in labels.by_number:
        return position_of(labels.by_number[str(name)], tuple(labels))
    return None


def factors_of(given: Mapping[Any, float], labels: Sequence[Label], kind: str) -> Tensor:
    """One for each label, which is 1 unless it is named."""
    if not isinstance(given, Mapping):
        raise InputError(f"{kind}_factors must map each {kind} to a factor, not be {given!r}.")
    factors, named = torch.ones(len(labels), dtype=torch.float64, device=CPU), dict[int, Any]()
    for name, factor in given.items():
        if named.setdefault(place := find_label(name, labels, kind), name) is not name:
            raise InputError(f"{named[place]!r} and {name!r} name the same {kind}.")
        factors[place] = check_number(factor, f"The factor of {kind} {name!r}")
    return factors
