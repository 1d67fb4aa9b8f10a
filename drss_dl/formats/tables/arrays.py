"""NumPy's .npy and .npz files, read without pickle, and safetensors files."""

import json
import math
import tokenize
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import CPU, check_matrix, check_weights
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import combined, tidied_labels, to_ids
from drss_dl.formats.tables.content import DAMAGE, read_all
from drss_dl.formats.tables.schema import BY_NAME, Column, Layout, Table
from drss_dl.formats.tables.split_names import to_splits
from drss_dl.formats.tables.usual_names import NO_ID, rank, resolved

FEATURE_NAMES = ("X", "x", "features")


class Stored(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


def list_arrays(file: IO[bytes], kind: str) -> dict[str, Stored]:
    if kind == "safetensors":
        return {
            name: Stored(tuple(t.shape), partial(from_tensor, t))
            for name, t in read_tensors(file).items()
        }
    if kind == "npy":
        return {"X": _stored(lambda: file, "the array")}
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {
        name[:-4]: _stored(partial(archive.open, name), f"the array {name[:-4]!r}")
        for name in names
    }


def read_tensors(file: IO[bytes]) -> dict[str, torch.Tensor]:
    try:
        return load(read_all(file))
    except SafetensorError as error:
        raise InputError(f"it is damaged, or not a safetensors file ({error}).") from None


def feature_array(arrays: Mapping[str, Stored], wanted: str | None) -> str:
    """The one named, the one with a usual name, or the only matrix."""
    if wanted is not None and wanted not in arrays:
        raise unknown_name("array", wanted, arrays)
    usual = [name for name in (wanted, *FEATURE_NAMES) if name in arrays]
    matrices = [
        name for name, stored in arrays.items() if len(stored.shape) == 2 and stored.shape[1] > 1
    ]
    if not usual and len(matrices) != 1:
        raise InputError(
            f"it is not clear which array holds the features. "
            f"Choose with dataset.array: {', '.join(arrays)}"
        )
    return str((usual or matrices)[0])


def read_arrays(arrays: Mapping[str, Stored], layout: Layout) -> Table:
    if layout.ignore:
        raise InputError("an array has no named columns for dataset.ignore.")
    features = feature_array(arrays, layout.array)
    X = check_matrix(arrays[features].read(), CPU).numpy()
    table = read_parts({n: own for n, own in arrays.items() if n != features}, layout, len(X))
    table = replace(table, X=X, feature_names=[str(position) for position in range(X.shape[1])])
    if table.labels is not None:
        table = replace(table, labels=tidied_labels(table.labels, "label", layout))
    if table.groups is not None:
        table = replace(table, groups=tidied_labels(table.groups, "group", layout))
    return table


def read_parts(arrays: Mapping[str, Stored], layout: Layout, count: int) -> Table:
    """All but the features."""
    layout = with_arrays_found(arrays, layout, count)
    spelt = {name.casefold(): name for name in arrays} | {name: name for name in arrays}

    def column(given: Column | None, part: str) -> np.ndarray | None:
        name = spelt.get(str(given), spelt.get(str(given).casefold()))
        if given is None or (part in layout.optional and name is None):
            return None
        if name is None:
            raise InputError(
                f"{unknown_name('array', given, arrays)} (This is for dataset.{part}.)"
            )
        values = arrays[name].read()
        if values.shape not in ((count,), (count, 1)):
            raise InputError(f"{name!r} has shape {values.shape}, but there are {count} rows.")
        return values.ravel().astype(str) if values.dtype.kind == "S" else values.ravel()

    weights, ids = column(layout.weight, "weight"), column(layout.id, "id")
    several = layout.group if isinstance(layout.group, list) else [layout.group]
    groups = [values for own in several if (values := column(own, "group")) is not None]
    group = None
    if len(groups) == len(several):
        group = combined(groups) if groups[1:] else groups[0]
    names, splits = None, column(layout.split, "split")
    if ids is not None:
        remedy = NO_ID if "id" in layout.found else ""
        names = to_ids([str(value).strip() for value in ids], range(1, count + 1), remedy)
    return Table(
        np.zeros((count, 0)),
        [],
        labels=column(layout.label, "label"),
        weights=None if weights is None else check_weights(weights, count, CPU).numpy(),
        groups=group,
        ids=names,
        splits=None if splits is None else to_splits(*np.unique(splits, return_inverse=True)),
        layout=layout,
    )


def with_arrays_found(arrays: Mapping[str, Stored], layout: Layout, count: int) -> Layout:
    """The labels may also be the only vector that has no other part."""
    vectors = [name for name, own in arrays.items() if own.shape in ((count,), (count, 1))]
    names = [name for name in arrays if name in vectors or rank("label", name) is not None]

    def values(place: int) -> list[str]:
        return list(np.unique(arrays[names[place]].read()).astype(str))

    if layout.label == "label" and "label" not in map(str.casefold, arrays):
        usual = [name for name in ("y", "labels") if name in arrays]
        layout = replace(layout, label=usual[0] if len(usual) == 1 else BY_NAME)
    if (layout := resolved(layout, names, values, count)).label != BY_NAME:
        return layout
    taken = layout.weight, layout.id, layout.group, layout.split
    free = [name for name in vectors if arrays[name].shape == (count,) and name not in taken]
    free = [name for name in free if name.casefold() not in ("id", "split")]
    if len(free) != 1:
        raise InputError(
            f"it is not clear where its labels are, among the arrays {', '.join(arrays)}. "
            "Name their array with dataset.label, or their file with dataset.labels."
        )
    warnings.warn(f"{free[0]!r} is taken for the label. See dataset.label.", stacklevel=2)
    return replace(layout, label=free[0], found=[*layout.found, "label"])


def safetensors_header(file: IO[bytes]) -> tuple[int, dict[str, Any]]:
    """Where the tensors' bytes begin, and the header, of a file that the library found sound."""
    size = int.from_bytes(file.read(8), "little")
    return 8 + size, json.loads(file.read(size))


def from_tensor(tensor: torch.Tensor) -> np.ndarray:
    require_dense_fits(math.prod(tensor.shape[:1]), math.prod(tensor.shape[1:]), "a tensor")
    return (
        tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor
    ).numpy()


def _stored(reopen: Callable[[], IO[bytes]], what: str) -> Stored:
    """Its header is checked before it is read."""
    npy, faults = np.lib.format, (*DAMAGE, ValueError, tokenize.TokenError)
    try:
        file = reopen()
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    except faults as error:
        raise InputError(f"{what} is damaged ({error}).") from None

    def read() -> np.ndarray:
        require_dense_fits(
            math.prod(shape[:1]), math.prod(shape[1:]) * math.ceil(dtype.itemsize / 8), what
        )
        if dtype.hasobject:
            raise InputError(f"{what} holds Python objects. Save it with .astype(str).")
        try:
            file.seek(0)
            array: np.ndarray = npy.read_array(file, allow_pickle=False)
            file.read(1)  # to the end, where an archive's checksum is compared
        except faults as error:
            raise InputError(f"{what} is damaged ({error}).") from None
        return array

    return Stored(shape, read)
