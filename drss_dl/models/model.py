"""A fitted last layer, with what it needs to predict on new rows or images."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, NumberedClasses, check_matrix, check_weights, column_names
from drss_dl._support.names import known_targets, names_in, pack_names, unpack_names
from drss_dl._support.storage import FileFormat, PathLike, as_path
from drss_dl._support.targets import Target, require_classes
from drss_dl.migrations.model import upgraded_model
from drss_dl.models.columns import Columns
from drss_dl.models.encoder import Encoder
from drss_dl.models.encoding_terms import Work
from drss_dl.models.intake import Intake, encoded
from drss_dl.models.modules import class_scorer, float32_error
from drss_dl.models.onnx_export import write_onnx
from drss_dl.samples.kinds import kind_named
from drss_dl.screening.proof.accuracy import SCORE_TOLERANCE
from drss_dl.svm.calibration import Calibration
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("model", version=5)
PLAIN = ("classes", "multi_class", "layout", "assurance", "excess", "n_fetched", "needs_float64")
MEASURED_ROWS = 256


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
        target: in a regression, ε and the centre and scale of y. None for classes.
        encoder: what turns images or texts into embeddings, if a run trained it.
        feature_names: the names of a table's features.
        columns: how a table's columns become those features.
        layout: how the training table was read.
        assurance: "certified", "checked" or "unproven". See `refit`.
        excess: if unproven, the most by which its objective can exceed the full data's model's.
        restore: if unproven, the positions of the deleted samples that may matter.
        n_fetched: how many deleted samples came back from an archive.
        calibration: what turns scores into probabilities, if there were held-out samples.
        needs_float64: whether rounding its training rows to float32 would change their scores.
            None if that was not measured.
    """

    encoder: Any = field(default=None, repr=False)
    feature_names: tuple[str, ...] | None = field(default=None, repr=False)
    columns: Any = field(default=None, repr=False)
    layout: dict[str, Any] | None = field(default=None, repr=False)
    assurance: str = "certified"
    excess: float = 0.0
    restore: Tensor | None = field(default=None, repr=False)
    n_fetched: int = 0
    calibration: Calibration | None = field(default=None, repr=False)
    needs_float64: bool | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", NumberedClasses.of(self.classes, names_in(self.layout)))

    @property
    def intake(self) -> Intake:
        return Intake(self.classes, self.layout, self.columns, self.encoder, self.feature_names)

    def encoded(self, X: Any) -> Any:
        """Turn rows into the features that `coef` weighs. Each method that takes rows does this.

        Args:
            X: a DataFrame or an Arrow table, which is read by its columns' names, as a file is.
                Or an array of unscaled features, in the order of `feature_names`. A tensor, such
                as the rows of `read_table`, counts as encoded already.

        Returns:
            The (m, d) features.

        Raises:
            InputError: if a column is missing, or if rows would plainly be scaled twice or never.
        """
        is_plain = self.columns is None and column_names(X) is None
        return X if is_plain else encoded(self.intake, X)

    def decision_function(self, X: Any) -> Tensor:
        """Score some rows. Of two classes, a positive score means the greater.

        Args:
            X: (m, d) embeddings, or a table's rows as for `encoded`.

        Returns:
            (m,) scores, or a row of them for each class or pair.

        Raises:
            InputError: if X has other columns.
        """
        return super().decision_function(self.encoded(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Estimate each class's probability. The most probable need not be the predicted one.

        Args:
            X: (m, d) embeddings, or a table's rows as for `encoded`.

        Returns:
            (m, K) probabilities, in the order of `classes`.

        Raises:
            InputError: if the model has not been calibrated.
        """
        require_classes(self.target, "A probability")
        if self.calibration is None:
            raise InputError(
                "This model has no probabilities, since it has not been calibrated since it was "
                "fitted. Use model.calibrated(X, y) with held-out samples, or pass held_out=(X, y) "
                "to keep."
            )
        return self.calibration.in_batches(
            self.scores_by_row(X), len(self.classes), self.multi_class
        )

    def calibrated(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the probabilities anew. The predictions stay as they are.

        Args:
            X: (m, d) embeddings that the model was not trained on.
            y: their labels.
            sample_weight: (m,) how much each counts.

        Returns:
            A new `Model`.

        Raises:
            InputError: for a label that is no class of the model.
        """
        require_classes(self.target, "Calibration")
        scores, targets = self.scores_by_row(X), known_targets(y, self.classes)
        if len(scores) != len(targets):
            raise InputError(f"X has {len(scores)} rows but y has {len(targets)} labels.")
        terms = len(self.classes), self.multi_class, check_weights(sample_weight, len(targets), CPU)
        return replace(self, calibration=Calibration.fit(scores, targets, *terms))

    def to_module(self) -> nn.Module:
        """Give the last layer to torch, in float32 unless it `needs_float64`.

        Returns:
            A module from (m, d) embeddings to one score for each class, of which the greatest is
            the predicted class's. It is an `nn.Linear`, or for pairs a `VotingLayer`.
        """
        return class_scorer(self, self.coef.dtype if self.needs_float64 else torch.float32)

    def to_onnx(self, folder: PathLike, weights: PathLike | None = None) -> Path:
        """Write the encoder, the head, the last layer and the probabilities as one graph.

        It needs the extra `onnx`. The graph is run and compared with this model before it is saved.

        Args:
            folder: for model.onnx, classes.json, and the tokenizer or the images' settings.
            weights: the encoder's file or folder, if it has moved.

        Returns:
            The path of model.onnx, whose outputs are "scores" and "probabilities".

        Raises:
            InputError: if the encoder cannot be exported, the graph gives other scores, or it would
                replace a file that no export wrote.
        """
        if self.calibration is None and self.target is None:
            warnings.warn(
                "This model is not calibrated, so it gets no probabilities.", stacklevel=2
            )
        return write_onnx(self, Path(folder).expanduser(), weights)

    def scores_by_row(self, X: Any) -> Tensor:
        """(m, P), even where there is one two-class problem."""
        return torch.atleast_2d(self.decision_function(X)).T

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
        labelled = layout.get("label") is not None or layout.get("labels") is not None
        own = self.intake.layout_for(layout, labelled)
        if own.trained and own.trained.items:  # a table of embeddings, in place of those
            own = replace(own, trained=None)
        samples = kind_named("table").read(as_path(path), own)
        return samples.stored, check_matrix(self.intake.embed(samples, Work()), CPU)

    def save(self, path: PathLike) -> None:
        """Write it for `load_model`. The file appears whole or not at all.

        Args:
            path: the file.
        """
        FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, encoder = self.encoder.pack() if self.encoder else ({}, None)
        tensors |= {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        fields = {name: getattr(self, name) for name in (*PLAIN, "calibration", "target")}
        numbers, fields["columns"] = self.columns.pack() if self.columns else ({}, None)
        fields["feature_names"] = self.feature_names and pack_names(self.feature_names)
        tensors |= numbers
        return tensors, fields | {"kernel": self.kernel and asdict(self.kernel), "encoder": encoder}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        stored = {name: fields[name] for name in PLAIN}
        plain: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        if calibration := fields["calibration"]:
            scale, sharpness, offsets = calibration
            calibration = Calibration(scale, sharpness, tuple(offsets))
        return cls(
            **plain,
            calibration=calibration,
            target=Target(*fields["target"]) if fields.get("target") else None,
            feature_names=fields["feature_names"] and unpack_names(fields["feature_names"]),
            columns=Columns.unpack(tensors, fields["columns"]) if fields["columns"] else None,
            coef=tensors["coef"],
            intercept=tensors["intercept"],
            basis=tensors.get("basis"),
            restore=tensors.get("restore"),
            kernel=fields["kernel"] and Kernel(**fields["kernel"]),
            encoder=fields["encoder"] and Encoder.unpack(tensors, fields["encoder"]),
        )


def measured(model: Model, rows: Tensor) -> Model:
    """A model holds no samples, so what serving must know of its real rows is noted in advance."""
    error = float32_error(model, rows[:: len(rows) // MEASURED_ROWS + 1])
    return replace(model, needs_float64=not error <= SCORE_TOLERANCE)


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
    tensors, fields, version = FORMAT.read_with_version(path)
    return Model.unpack(tensors, upgraded_model(fields, version))
