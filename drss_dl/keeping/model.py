"""A fitted last layer, with what it needs to predict on new rows or images."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from drss_dl.data.table import Layout, Table
from drss_dl.data.tables import read_table
from drss_dl.encoders.columns import Columns, pack_names, unpack_names
from drss_dl.encoders.encoder import Encoder
from drss_dl.errors import InputError
from drss_dl.inputs import CPU, check_matrix
from drss_dl.storage import FileFormat, PathLike
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("model", version=2)
LASTING = ("id", "weight", "decimal")  # of the layout: the rest may differ from file to file
PLAIN = ("classes", "multi_class", "layout", "assurance", "excess")


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LastLayer):
    """`predict` takes rows like the certified ones: embeddings, or a table's features."""

    encoder: Encoder | None = field(default=None, repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)
    columns: Columns | None = field(default=None, repr=False)  # from its table to its features
    layout: dict[str, Any] | None = field(default=None, repr=False)  # how its table was read
    assurance: str = "certified"  # or "checked", or "unproven": see `refit`
    excess: float = 0.0  # if unproven: the most by which its objective exceeds the full data's
    restore: Tensor | None = field(default=None, repr=False)  # and the deleted samples in doubt

    def predict_images(self, images: Iterable[Any], weights: PathLike | None = None) -> np.ndarray:
        """The label of each path or PIL image. `weights` is the backbone's file, if it moved."""
        if self.encoder is None:
            raise InputError(
                "This model has no backbone or head. Pass its embeddings to predict()."
            )
        return self.predict(self.encoder.embed(images, weights, self.coef.device))

    def read_table(self, path: PathLike, **layout: Any) -> tuple[Table, Tensor]:
        """A table like the training one, and its rows for `predict`. `layout` says how to read."""
        columns, stored = (
            self.columns,
            {k: v for k, v in (self.layout or {}).items() if k in LASTING},
        )
        stored["categorical"] = list(columns.categories) if columns else ()
        features = columns.names if columns else self.feature_names
        chosen: dict[str, Any] = (
            stored | {"label": None, "features": features, "optional": ("id", "weight")} | layout
        )
        table = read_table(path, Layout(**chosen))
        rows = check_matrix(columns.apply(table) if columns else table.X, CPU)
        return table, self.encoder.project(
            rows
        ) if self.encoder and not self.encoder.backbone else rows

    def save(self, path: PathLike) -> None:
        FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, encoder = self.encoder.pack() if self.encoder else ({}, None)
        tensors |= {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        fields = {name: getattr(self, name) for name in PLAIN}
        numbers, fields["columns"] = self.columns.pack() if self.columns else ({}, None)
        fields["feature_names"] = self.feature_names and pack_names(self.feature_names)
        tensors |= numbers
        return tensors, fields | {"kernel": self.kernel and asdict(self.kernel), "encoder": encoder}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        stored = {name: fields[name] for name in PLAIN if name in fields}
        plain: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        return cls(
            **plain,
            feature_names=fields["feature_names"] and unpack_names(fields["feature_names"]),
            columns=Columns.unpack(tensors, fields["columns"]) if fields.get("columns") else None,
            coef=tensors["coef"],
            intercept=tensors["intercept"],
            basis=tensors.get("basis"),
            restore=tensors.get("restore"),
            kernel=fields["kernel"] and Kernel(**fields["kernel"]),
            encoder=fields["encoder"] and Encoder.unpack(tensors, fields["encoder"]),
        )


def load_model(path: PathLike) -> Model:
    """Read a saved model onto the CPU."""
    return Model.unpack(*FORMAT.read(path))
