"""What lets a stored model read users' files, of which `keeping/` itself knows nothing."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_matrix, column_names
from drss_dl._support.storage import PathLike
from drss_dl.keeping.model import Model
from drss_dl.sources.encoder import Encoder as Encoder
from drss_dl.sources.frames import as_arrow, places_of, read_frame
from drss_dl.sources.scaling import Scaling
from drss_dl.sources.tables.columns import Columns as Columns
from drss_dl.sources.tables.reader import read_table
from drss_dl.sources.tables.schema import Column, Dialect, Layout, Table


def trained_column(model: Model, part: str) -> Column | None:
    """By its name, since a later file may have its columns in other places."""
    layout = model.layout or {}
    trained = layout.get("trained") or {}
    column: Column | None = layout.get(part)
    return trained.get("parts", {}).get(part, column) if trained.get("columns") else column


def layout_like(model: Model, given: dict[str, Any]) -> Layout:
    """How to read a later file: as the training table was read, except for what is `given`."""
    stored, is_labelled = model.layout or {}, given.get("label") is not None or given.get("labels")
    optional = ["id", "weight", *["group"] * bool(is_labelled)]
    layout: dict[str, Any] = {part: trained_column(model, part) for part in optional}
    layout |= {key: stored.get(key) for key in ("decimal", "sheet", "na_classes")}
    layout |= {"code_page": code_page_of(model), "known_classes": list(map(str, model.classes))}
    layout["revision"] = stored.get("revision", int(not stored))
    layout["legacy"] = stored.get("legacy", bool(stored))
    optional += ["sheet", "array"]
    layout |= {"label": None, "array": stored.get("array"), "trained": _dialect(model)} | given
    if layout["label"] not in (None, trained_column(model, "label")):  # so its columns differ
        layout |= {part: stored.get(part) for part in optional[:-2] if part not in given}
        layout["trained"] = None
    else:
        layout["found"] = stored.get("found", ())
    layout["id"] = None if layout["id"] is False else layout["id"]
    return Layout(**layout, optional=[part for part in optional if part not in given])


def code_page_of(model: Model) -> str | None:
    """The encoding of the training data, for later files that are not in UTF-8."""
    stored, hub = model.layout or {}, (model.encoder and model.encoder.hub) or {}
    read = (stored.get("trained") or {}).get("encoding")
    found: str | None = stored.get("encoding") or read or hub.get("encoding")
    return found


def _dialect(model: Model) -> Dialect | None:
    stored, hub = model.layout or {}, model.encoder and model.encoder.hub
    classes = [str(name) for name in model.classes]
    if stored.get("trained"):
        return Dialect.unpack(stored["trained"])._replace(classes=classes)
    if not (hub and hub.get("text")):
        return None
    # A model before version 4 knows only its columns of the text and of the label.
    parts = {"item": hub["text"], "label": str(stored.get("label"))}
    header = not all(name.isdecimal() for name in parts.values())
    count = 0 if header else max(map(int, parts.values())) + 1
    columns = [str(place) for place in range(count)]
    return Dialect(columns, header, parts=parts, items=True, classes=classes)


def read_archive(kept: Any, paths: list[PathLike]) -> Any:
    from drss_dl.sources import archive  # which imports Hydra

    return archive.read_archive(kept, paths)


def write_onnx(model: Model, folder: Path, weights: PathLike | None) -> Path:
    from drss_dl.sources import onnx_export

    return onnx_export.write_onnx(model, folder, weights)


def warn_if_missing(paths: Iterable[PathLike]) -> None:
    from drss_dl.sources import archive

    archive.warn_if_missing(paths)


def read_later_table(model: Model, path: PathLike, layout: dict[str, Any]) -> tuple[Table, Tensor]:
    columns = model.columns
    own = {
        "features": columns.names if columns else model.feature_names,
        "categorical": list(columns.categories) if columns else (),
    }
    chosen = layout_like(model, own | layout)
    if chosen.trained and chosen.trained.items:  # a table of embeddings, in place of those
        chosen = replace(chosen, trained=None)
    table = read_table(path, chosen)
    return table, _projected(model, columns.apply(table) if columns else table.X)


def encoded(model: Model, X: Any) -> Any:
    """See `Model.encoded`."""
    if (names := column_names(X)) is not None and (model.columns or model.feature_names):
        return _from_frame(model, X, names)
    if (scaling := Scaling.of(model.columns)) is None:
        return X
    is_tensor = isinstance(X[0] if isinstance(X, list | tuple) and X else X, Tensor)
    has_head = model.encoder is not None and model.encoder.head_weight is not None
    rows = X if isinstance(X, Tensor) else check_matrix(X, CPU)
    if rows.shape[1:] != scaling.scale.shape or (is_tensor and has_head):
        return X  # the head's outputs, or a width that the caller refuses
    scaling.require_plausible(rows, is_tensor)
    return X if is_tensor else _projected(model, scaling.apply(rows))


def _from_frame(model: Model, frame: Any, names: list[str]) -> Any:
    columns = model.columns
    wanted = list(columns.names if columns else model.feature_names or ())
    layout = Layout(None, features=wanted, categorical=list(columns.categories) if columns else ())
    if all(map(str.isdecimal, wanted)) and not set(wanted) <= set(names):  # it knows no names
        if len(names) == len(wanted) and columns and columns.categories:
            table = read_frame(as_arrow(frame).rename_columns(wanted), layout)
        elif np.asarray(frame).dtype.kind in "biuf" or not columns:
            return encoded(model, np.asarray(frame))
        else:  # a column of vectors
            table = read_frame(frame, replace(layout, array=(model.layout or {}).get("array")))
        return _projected(model, columns.apply(table))
    own = as_arrow(frame, places_of(wanted, names)).rename_columns(wanted)
    if columns is None:
        return np.column_stack([column.to_numpy() for column in own.columns])
    try:
        return _projected(model, columns.apply(read_frame(own, layout)))
    except InputError as error:
        raise InputError(f"X: {error}") from None


def _projected(model: Model, features: Any) -> Tensor:
    rows, encoder = check_matrix(features, CPU), model.encoder
    return encoder.project(rows) if encoder and not encoder.backbone else rows
