"""A fitted last layer, with what it needs to predict on new rows or images."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from drss_dl.encoders.encoder import Encoder
from drss_dl.errors import InputError
from drss_dl.storage import FileFormat, PathLike
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("model", version=2)
PLAIN = ("classes", "multi_class", "feature_names", "layout", "assurance", "excess")


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LastLayer):
    """`predict` takes rows like the certified ones: embeddings, or a table's features."""

    encoder: Encoder | None = field(default=None, repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)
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

    def save(self, path: PathLike) -> None:
        FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, encoder = self.encoder.pack() if self.encoder else ({}, None)
        tensors |= {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        fields = {name: getattr(self, name) for name in PLAIN}
        return tensors, fields | {"kernel": self.kernel and asdict(self.kernel), "encoder": encoder}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        stored = {name: fields[name] for name in PLAIN if name in fields}
        plain: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        return cls(
            **plain,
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
