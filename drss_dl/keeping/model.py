"""A fitted last layer, with what it needs to predict on new rows or images."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from types import ModuleType
from typing import Any, Self

import numpy as np
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import NumberedClasses
from drss_dl._support.storage import FileFormat, PathLike
from drss_dl.keeping.names import names_in, pack_names, unpack_names
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("model", version=4)
PLAIN = ("classes", "multi_class", "layout", "assurance", "excess", "n_fetched")


def model_inputs() -> ModuleType:
    """What knows users' file formats, which a model only stores and calls.

    This is the one import that points up, and pyproject.toml lists it.
    """
    from drss_dl.sources import model_inputs

    return model_inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LastLayer):
    """A fitted last layer, from `refit`, `load_model` or a kept set's `model`.

    Attributes:
        coef: (d,) coefficients, or with a kernel one for each training sample. Many classes add a
            leading axis of K classes or K(K − 1)/2 pairs.
        intercept: one for each row of `coef`.
        classes: the labels, in sorted order.
        kernel: the kernel, or None for a linear model.
        basis: with a kernel, the training rows.
        multi_class: "ovr" or "ovo".
        encoder: what turns images or texts into embeddings, if a command trained it.
        feature_names: the names of a table's features.
        columns: how a table's columns become those features.
        layout: how the training table was read.
        assurance: "certified", "checked" or "unproven". See `refit`.
        excess: if unproven, the most by which its objective can exceed the full data's model's.
        restore: if unproven, the positions of the deleted samples that may matter.
        n_fetched: how many deleted samples came back from an archive.
    """

    encoder: Any = field(default=None, repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)
    columns: Any = field(default=None, repr=False)
    layout: dict[str, Any] | None = field(default=None, repr=False)
    assurance: str = "certified"
    excess: float = 0.0
    restore: Tensor | None = field(default=None, repr=False)
    n_fetched: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", NumberedClasses.of(self.classes, names_in(self.layout)))

    def predict_images(self, images: Iterable[Any], weights: PathLike | None = None) -> np.ndarray:
        """Classify images, with the backbone and the head that were certified.

        Args:
            images: paths or PIL images.
            weights: the backbone's file, if it has moved.

        Returns:
            Their labels.

        Raises:
            InputError: if the model has no backbone, or its weights have changed.
        """
        if self.encoder is None:
            raise InputError(
                "This model has no backbone or head. Pass its embeddings to predict()."
            )
        return self.predict(self.encoder.embed(images, weights, self.coef.device))

    def predict_texts(self, texts: Iterable[str], weights: PathLike | None = None) -> np.ndarray:
        """Classify texts, with the encoder that was certified.

        Args:
            texts: strings.
            weights: a folder with the encoder, if it has moved.

        Returns:
            Their labels.

        Raises:
            InputError: if the model was not trained on texts, or the encoder has changed.
        """
        if self.encoder is None or self.encoder.kind != "text":
            raise InputError("This model was not trained on texts. Pass embeddings to predict().")
        return self.predict(self.encoder.embed(texts, weights, self.coef.device))

    def read_table(self, path: PathLike, **layout: Any) -> tuple[Any, Tensor]:
        """Read a table like the training one, and encode it in the same way.

        Args:
            path: the file.
            **layout: how to read it, with the names of the `dataset` settings, such as `label`.

        Returns:
            The table, and its rows for `predict`.
        """
        return model_inputs().read_later_table(self, path, layout)

    def save(self, path: PathLike) -> None:
        """Write it for `load_model`. The file appears whole or not at all.

        Args:
            path: the file.
        """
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
            columns=model_inputs().Columns.unpack(tensors, fields["columns"])
            if fields.get("columns")
            else None,
            coef=tensors["coef"],
            intercept=tensors["intercept"],
            basis=tensors.get("basis"),
            restore=tensors.get("restore"),
            kernel=fields["kernel"] and Kernel(**fields["kernel"]),
            encoder=fields["encoder"] and model_inputs().Encoder.unpack(tensors, fields["encoder"]),
        )


def load_model(path: PathLike) -> Model:
    """Read a saved model onto the CPU.

    Args:
        path: the file.

    Returns:
        The `Model`.

    Raises:
        CorruptFileError: if the file is cut short or altered.
        InputError: if it is missing, of another kind, or from a newer drss-dl.
    """
    return Model.unpack(*FORMAT.read(path))
