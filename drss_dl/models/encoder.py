"""All that turns an image or a text into an embedding: a backbone by name and hash, and a head."""

import importlib
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import fields as fields_of
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl._support.storage import PathLike
from drss_dl.models.encoding_terms import Recipe, Work
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.samples import Samples

ENCODERS = {name: f"drss_dl.models.{name}.kind" for name in ("images", "text")}
PROBED = 16  # numbers of one fixed input's embedding, by which a later run recognises the encoder
SAME = {"fp32": 1e-3, "bf16": 0.2}
HARMLESS = 2e-3  # the rounding to float16, relative to how far the embeddings lie from their mean
HEAD = ("head_weight", "head_bias")
LOADING = threading.RLock()  # libraries change the state of the whole process while they load


@dataclass(frozen=True, eq=False)
class Encoder:
    backbone: str | None  # None if the features are made elsewhere
    weights: str | None  # where the backbone's state dict was; None for the published one
    image_size: int
    identity: str  # `Backbone.identity`
    head_weight: Tensor | None = None  # None if the features are screened at full width
    head_bias: Tensor | None = None
    preprocessing: Sequence[Any] | None = None  # a `Preprocessing`; None is that of version 1
    precision: str = "fp32"
    hub: dict[str, Any] | None = None  # its revision and probe; for text, the length and the prompt
    rounded: bool = False  # whether samples to train on are rounded to float16, to halve their size
    kind: str = "images"  # of the input that it takes

    def __post_init__(self) -> None:
        for name in HEAD:  # the head's owner may go on training it
            if getattr(self, name) is not None:
                object.__setattr__(self, name, getattr(self, name).detach().cpu().clone())

    def embed(
        self, images: Iterable[Any], weights: PathLike | None = None, device: torch.device = CPU
    ) -> Tensor:
        """Embed paths or PIL images, or else texts. `weights` is for a backbone that moved."""
        with LOADING:
            backbone = self.loaded(weights, device)
            backbone.network  # noqa: B018 (it is loaded on first use)
            getattr(backbone, "processor", None)
        return self.project(encoder_kind(self.kind).features_of(backbone, images))

    def loaded(self, weights: PathLike | None = None, device: torch.device = CPU) -> Any:
        """The backbone, checked against what was certified, and kept until its files change."""
        with LOADING:
            return self._checked(weights, device)

    def _checked(self, weights: PathLike | None, device: torch.device) -> Any:
        if self.backbone is None:
            raise InputError("This model was trained on features made elsewhere, not on images.")
        location = self.weights if weights is None else str(weights)
        known = vars(self).get("_loaded")
        if (
            known
            and known[0] == (location, device)
            and not (self.hub and known[1].model.has_changed())
        ):
            return known[1]
        backbone, hub = encoder_kind(self.kind).restore(self, location, device), self.hub or {}
        if backbone.identity != self.identity:
            raise InputError(
                f"The {self.backbone} weights at {location or 'its source'} are not the ones that "
                "were certified, so their embeddings would not match the fingerprint."
            )
        if hub.get("vocabulary") not in (None, vars(backbone).get("vocabulary")):
            raise InputError(
                f"The vocabulary at {location or self.backbone} is not the one that was certified, "
                "so its embeddings would not match the fingerprint."
            )
        if "probe" in hub:
            stored, found = (
                torch.tensor(own, device=CPU) for own in (hub["probe"], probed(backbone))
            )
            if (
                stored.shape != found.shape
                or (stored - found).norm() > SAME[self.precision] * stored.norm()
            ):
                raise InputError(
                    f"{self.backbone} no longer gives the embeddings that were certified. Its "
                    "settings or its libraries have changed: restore those, or train again."
                )
        vars(self)["_loaded"] = (location, device), backbone
        return backbone

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields_of(self)}

    def project(self, features: Any) -> Any:
        """From a backbone's features to embeddings. A head's few columns are held in memory."""
        if self.head_weight is None:
            return features
        if isinstance(X := features, StoredRows):
            narrow = torch.cat([self.project(batch) for _, batch in X.batches("Head")])
            return StoredRows.of(narrow).scanned_by(X.n_jobs, X.progress).on(X.device)
        if features.shape[1] != self.head_weight.shape[1]:
            raise InputError(
                f"The features have {features.shape[1]} columns, not {self.head_weight.shape[1]}."
            )
        return torch.nn.functional.linear(features.float(), self.head_weight, self.head_bias)

    def rounding_where_harmless(self, features: Tensor) -> Self:
        """A head's few columns are not worth it, and pixels are the data itself."""
        if self.backbone in (None, "pixels") or self.head_weight is not None:
            return self
        error, spread = (features.half() - features).norm(), (features - features.mean(0)).norm()
        return replace(self, rounded=bool(error <= HARMLESS * spread))

    def as_stored(self, embeddings: Any) -> Any:
        if not self.rounded:
            return embeddings
        halved = embeddings.half()
        return halved.to(embeddings.dtype).where(halved.isfinite(), embeddings)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        own = self.__getstate__()
        tensors = {key: value for key, value in own.items() if isinstance(value, Tensor)}
        return tensors, {key: value for key, value in own.items() if key not in HEAD}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        return cls(**fields, head_weight=tensors.get(HEAD[0]), head_bias=tensors.get(HEAD[1]))


class Fitted(NamedTuple):
    encoder: Encoder
    features: Tensor
    hints: Sequence[str] = ()
    notes: Mapping[str, str] = {}  # lines for a run's summary


class EncoderKind(Protocol):
    """What a kind of input that needs a backbone provides. `ENCODERS` names its module."""

    def fit(self, samples: Samples, recipe: Recipe, work: Work) -> Fitted:
        """Load the backbone, note all that identifies it, and encode the training data."""

    def restore(self, encoder: Encoder, location: str | None, device: torch.device) -> Any:
        """The backbone again: it has a `network`, and an `identity` that must be the encoder's."""

    def features(self, backbone: Any, inputs: Any, rows: np.ndarray, work: Work) -> Tensor:
        """Of some rows of `Samples.inputs`."""

    def features_of(self, backbone: Any, inputs: Any) -> Tensor:
        """Of what a user passes to `Encoder.embed`."""


def encoder_kind(name: str) -> EncoderKind:
    """Each is imported only when it is needed, since its libraries are slow to load."""
    return cast(EncoderKind, importlib.import_module(ENCODERS[name]))


def probed(backbone: Any) -> list[float]:
    features = backbone.probe()
    return list(features[:: len(features) // PROBED + 1].tolist())
