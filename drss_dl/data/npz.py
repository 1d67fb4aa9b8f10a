"""NumPy's .npz archives, read without pickle."""

import math
import tokenize
import zipfile
from pathlib import Path

import numpy as np

from drss_dl.data.table import Column, Layout, Table
from drss_dl.data.text import DAMAGE
from drss_dl.errors import InputError, unknown_name
from drss_dl.inputs import CPU, check_matrix, check_weights
from drss_dl.memory import require_dense_fits


def is_npz(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except DAMAGE:
        return False


def read_npz(path: Path, layout: Layout) -> Table:
    """The features are the array X. The other parts are arrays too, and "label" may be "y"."""
    if layout.ignore:
        raise InputError("an .npz file has no columns for dataset.ignore.")
    with zipfile.ZipFile(path) as archive:
        X = check_matrix(_array(archive, "X", "x", "features"), CPU).numpy()

        def column(name: Column | None, *others: str) -> np.ndarray | None:
            if name is None:
                return None
            values = _array(archive, str(name), *others)
            if values.shape not in ((len(X),), (len(X), 1)):
                raise InputError(f"{name!r} has shape {values.shape}, but X has {len(X)} rows.")
            return values.ravel().astype(str) if values.dtype.kind == "S" else values.ravel()

        weights, ids = column(layout.weight), column(layout.id)
        if ids is not None and len(np.unique(ids)) < len(ids):
            raise InputError(f"the ids in {layout.id!r} are not all different.")
        return Table(
            X,
            [str(position) for position in range(X.shape[1])],
            labels=column(layout.label, *(["y", "labels"] if layout.label == "label" else [])),
            weights=None if weights is None else check_weights(weights, len(X), CPU).numpy(),
            groups=column(layout.group),
            ids=None if ids is None else [str(value) for value in ids],
        )


def _array(archive: zipfile.ZipFile, *names: str) -> np.ndarray:
    """The one array that has any of these names. Its header is checked before it is read."""
    stored = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    found = [name for name in names if name in stored]
    if not found:
        raise unknown_name("array", names[0], stored)
    if len(found) > 1 and found[0] != "X":
        raise InputError(f"it holds both {found[0]!r} and {found[1]!r}, and either may be meant.")
    npy = np.lib.format
    try:
        with archive.open(f"{found[0]}.npy") as file:
            first = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                file
            )
            width = math.prod(shape[1:]) * math.ceil(dtype.itemsize / 8)
            require_dense_fits(math.prod(shape[:1]), width, f"the array {found[0]!r}")
            if dtype.hasobject:
                raise InputError(f"{found[0]!r} holds Python objects. Save it with .astype(str).")
            file.seek(0)
            array: np.ndarray = npy.read_array(file, allow_pickle=False)
            file.read()  # to the end, where the archive's checksum is compared
            return array
    except InputError:
        raise
    except (*DAMAGE, ValueError, tokenize.TokenError) as error:
        raise InputError(f"the array {found[0]!r} is damaged ({error}).") from None
