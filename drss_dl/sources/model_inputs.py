"""What lets a stored model read users' files, of which `keeping/` itself knows nothing."""

from typing import Any

from torch import Tensor

from drss_dl._support.inputs import CPU, check_matrix
from drss_dl._support.storage import PathLike
from drss_dl.keeping.model import Model
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.tables.columns import Columns
from drss_dl.sources.tables.reader import read_table
from drss_dl.sources.tables.schema import Layout, Table

LASTING = ("id", "weight", "decimal")  # of the layout: the rest may differ from file to file


class ModelInputs:
    unpack_encoder = staticmethod(Encoder.unpack)
    unpack_columns = staticmethod(Columns.unpack)

    def read_archive(self, kept: Any, paths: list[PathLike]) -> Any:
        from drss_dl.sources.archive import read_archive  # which imports Hydra

        return read_archive(kept, paths)

    def read_table(
        self, model: Model, path: PathLike, layout: dict[str, Any]
    ) -> tuple[Table, Tensor]:
        columns, encoder = model.columns, model.encoder
        stored = {key: value for key, value in (model.layout or {}).items() if key in LASTING}
        stored["categorical"] = list(columns.categories) if columns else ()
        features = columns.names if columns else model.feature_names
        chosen: dict[str, Any] = (
            stored | {"label": None, "features": features, "optional": ("id", "weight")} | layout
        )
        table = read_table(path, Layout(**chosen))
        rows = check_matrix(columns.apply(table) if columns else table.X, CPU)
        return table, encoder.project(rows) if encoder and not encoder.backbone else rows
