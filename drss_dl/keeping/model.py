"""A fitted last layer, with what it needs to predict on new rows or images."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from drss_dl.encoders.encoder import Encoder
from drss_dl.errors import InputError
from drss_dl.inputs import Label
from drss_dl.storage import FileFormat, PathLike
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("model", version=2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LastLayer):
    """`predict` takes rows like the certified ones: embeddings, or a table's features."""

    encoder: Encoder | None = field(default=None, repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)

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
        tensors |= {"coef": self.coef, "intercept": self.intercept}
        tensors |= {} if self.basis is None else {"basis": self.basis}
        return tensors, {
            "classes": self.classes,
            "kernel": self.kernel and asdict(self.kernel),
            "multi_class": self.multi_class,
            "encoder": encoder,
            "feature_names": self.feature_names,
        }

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        classes: tuple[Label, ...] = tuple(fields["classes"])
        return cls(
            coef=tensors["coef"],
            intercept=tensors["intercept"],
            classes=classes,
            kernel=fields["kernel"] and Kernel(**fields["kernel"]),
            basis=tensors.get("basis"),
            multi_class=fields.get("multi_class", "ovr"),
            encoder=fields["encoder"] and Encoder.unpack(tensors, fields["encoder"]),
            feature_names=fields["feature_names"] and tuple(fields["feature_names"]),
        )


def load_model(path: PathLike) -> Model:
    """Read a saved model onto the CPU."""
    return Model.unpack(*FORMAT.read(path))
