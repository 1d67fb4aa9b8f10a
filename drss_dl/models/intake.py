"""How a model takes its inputs: as the training data was read, and through the same encoding."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Label, check_matrix, column_names, working_device
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.frames import as_arrow, places_of, read_frame
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import BY_NAME, Layout, Table
from drss_dl.models.columns import Columns
from drss_dl.models.encoder import Encoder, encoder_kind
from drss_dl.models.encoding_terms import Work
from drss_dl.models.scaling import Scaling
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.kinds import kind_named
from drss_dl.samples.layouts import later_layout
from drss_dl.samples.samples import Samples

log = logging.getLogger(__name__)
ITEMS = {"text": "text", "image": "images"}  # the settings that name a column of such inputs


@dataclass(frozen=True, eq=False)
class Intake:
    """A model without its last layer."""

    classes: tuple[Label, ...]
    layout: dict[str, Any] | None = None
    columns: Columns | None = None
    encoder: Encoder | None = None
    feature_names: tuple[str, ...] | None = None

    @property
    def kind(self) -> str:
        return self.encoder.kind if self.encoder else "embeddings"

    def layout_for(self, given: Mapping[str, Any], labelled: bool) -> Layout:
        """`given` has those settings of `dataset` that differ from training."""
        for key, kind in ITEMS.items():
            if given.get(key) is not None and kind != self.kind:
                log.warning(
                    "dataset.%s has no effect: this model was not trained on %s.", key, kind
                )
        layout = later_layout(self.layout, list(map(str, self.classes)), given, labelled)
        if self.columns is None:
            return replace(layout, features=self.feature_names)
        return replace(
            layout, features=self.columns.names, categorical=list(self.columns.categories)
        )

    def list_layout(self, encoding: str | None) -> Layout:
        """For a list of a run's samples, such as those to forget, to relabel or to weigh."""
        own = self.layout_for({}, labelled=False)
        terms: Any = {"code_page": encoding or own.code_page, "known_classes": own.known_classes}
        return Layout(BY_NAME, features=[], header=True, later=True, numeric=own.numeric, **terms)

    def source_of(self, data: Any, given: Mapping[str, Any]) -> Source:
        """A plain list of texts or of images' paths gets the name that their column had."""
        trained = ((self.layout or {}).get("trained") or {}).get("parts", {})
        usual = "image" if self.kind == "images" else "text"
        item = given.get(usual) or trained.get("item") or usual
        return as_source(
            data, item if isinstance(item, str | list) else usual, trained.get("label", "label")
        )

    def read(self, data: Any, given: Mapping[str, Any], labelled: bool) -> Samples:
        layout = self.layout_for(given, labelled)
        return kind_named(self.kind).read(self.source_of(data, given), layout)

    def features(self, samples: Samples, work: Work, rows: np.ndarray | None = None) -> Any:
        """Before any head: a tensor, or `StoredRows`."""
        inputs = samples.inputs
        if isinstance(inputs, StoredRows):
            if Scaling.of(self.columns):
                raise InputError("This model scales its columns, so it cannot read shards.")
            stored = inputs.scanned_by(work.n_jobs, work.progress).on(working_device(work.device))
            return stored if rows is None else stored.subset(rows)
        if isinstance(inputs, Table):
            inputs = self._with_own_columns(inputs)
            X = torch.from_numpy(self.columns.apply(inputs) if self.columns else inputs.X)
            return X if rows is None else X[rows]
        assert self.encoder is not None
        backbone = self.encoder.loaded(work.weights, work.device)
        rows = np.arange(len(samples)) if rows is None else rows
        return encoder_kind(self.kind).features(backbone, inputs, rows, work)

    def _with_own_columns(self, table: Table) -> Table:
        """The training file, read again, must give the model's columns, whatever they look like."""
        names = self.columns.names if self.columns else self.feature_names
        is_open = table.has_cells and table.layout is not None and table.layout.features is None
        if not (is_open and names) or list(names) == list(table.feature_names):
            return table
        words = list(self.columns.categories) if self.columns else []
        layout = replace(table.layout or Layout(), features=names, categorical=words)
        return read_table(table.contents[0], layout)

    def embed(self, samples: Samples, work: Work, rows: np.ndarray | None = None) -> Any:
        X, encoder = self.features(samples, work, rows), self.encoder
        if work.weights is not None and not (encoder and encoder.backbone):
            log.warning("backbone.weights has no effect: this model has no backbone.")
        if encoder is None or (encoder.backbone and isinstance(samples.inputs, Table)):
            return X  # the second is a table of embeddings, in place of images
        X = encoder.project(X)
        return encoder.as_stored(X) if samples.labels is not None else X


def encoded(intake: Intake, X: Any) -> Any:
    """See `Model.encoded`."""
    if (names := column_names(X)) is not None and (intake.columns or intake.feature_names):
        return _from_frame(intake, X, names)
    if intake.columns or intake.feature_names:
        _require_rows(X)
    if intake.columns and not isinstance(X, Tensor):
        X = intake.columns.filled(X)
    if (scaling := Scaling.of(intake.columns)) is None:
        return X
    is_tensor = isinstance(X[0] if isinstance(X, list | tuple) and X else X, Tensor)
    has_head = intake.encoder is not None and intake.encoder.head_weight is not None
    rows = X if isinstance(X, Tensor) else check_matrix(X, CPU)
    if rows.shape[1:] != scaling.scale.shape or (is_tensor and has_head):
        return X  # the head's outputs, or a width that the caller refuses
    scaling.require_plausible(rows, is_tensor)
    return X if is_tensor else _projected(intake, scaling.apply(rows))


def _require_rows(X: Any) -> None:
    first = X[0] if isinstance(X, list | tuple) and X else X
    if isinstance(first, Mapping) or (
        hasattr(X, "iloc") and X.ndim == 1 and np.isscalar(next(iter(X), 0))
    ):
        raise InputError(
            "Pass a table's rows as a DataFrame, as in df.iloc[[0]] or pandas.DataFrame(records)."
        )


def _from_frame(intake: Intake, frame: Any, names: list[str]) -> Any:
    columns = intake.columns
    wanted = list(columns.names if columns else intake.feature_names or ())
    layout = Layout(None, features=wanted, categorical=list(columns.categories) if columns else ())
    if all(map(str.isdecimal, wanted)) and not set(wanted) <= set(names):  # it knows no names
        if len(names) == len(wanted) and columns and columns.categories:
            table = read_frame(as_arrow(frame).rename_columns(wanted), layout)
        elif np.asarray(frame).dtype.kind in "biuf" or not columns:
            return encoded(intake, np.asarray(frame))
        else:  # a column of vectors
            table = read_frame(frame, replace(layout, array=(intake.layout or {}).get("array")))
        return _projected(intake, columns.apply(table))
    own = as_arrow(frame, places_of(wanted, names)).rename_columns(wanted)
    if columns is None:
        return np.column_stack([column.to_numpy() for column in own.columns])
    try:
        return _projected(intake, columns.apply(read_frame(own, layout)))
    except InputError as error:
        raise InputError(f"X: {error}") from None


def _projected(intake: Intake, features: Any) -> Tensor:
    rows, encoder = check_matrix(features, CPU), intake.encoder
    return encoder.project(rows) if encoder and not encoder.backbone else rows
