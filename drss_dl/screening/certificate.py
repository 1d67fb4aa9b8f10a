"""Certificates: which samples or features can go, and the terms under which that is proven."""

from collections.abc import Sized
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, Samples, check_samples, moved, working_device
from drss_dl._support.provenance import Origin, check_same_samples, describes
from drss_dl._support.storage import FileFormat, PathLike
from drss_dl.shifts import Shift, hold_shift_by_value, pack_shift, unpack_shift
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

SCOPE = (
    "This covers the last layer only, on these embeddings and at this λ. "
    "Retraining anything before that layer voids it."
)
HAZARD = (
    "The needed samples alone are a bad training set: a new head trained on them does little "
    "better than chance. To train anything else, also keep a random reserve."
)
EXACT = ("nominal_weights", "critical_radius")  # where there is no float64, these stay on the CPU
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False, repr=False)
class Verdicts:
    """What certificates of samples and of features share."""

    FORMAT: ClassVar[FileFormat]
    UNIT: ClassVar[str]

    removable: Tensor  # bool
    nominal_weights: Tensor  # (n,)
    coef: Tensor  # the last layer at the nominal weights, shaped as in `SVMFit`
    intercept: Tensor
    lam: float
    shift: Shift
    rule: str
    classes: tuple[Label, ...]
    fingerprint: str  # of the embeddings and labels
    paper_rate: float  # what the paper's rule alone certifies
    gap: float  # the relative duality gap of `coef`

    @property
    def keep_indices(self) -> Tensor:
        return (~self.removable).nonzero()[:, 0]

    @property
    def n_removable(self) -> int:
        return int(self.removable.sum())

    @property
    def rate(self) -> float:
        """The share that can go."""
        return self.n_removable / len(self.removable)

    def verify(self, X: Any, y: Any) -> Samples:
        """Raise an `InputError` unless these are the very samples that were certified."""
        samples = check_samples(X, y)
        self.require_fingerprint(samples.fingerprint)
        return samples

    def require_fingerprint(self, fingerprint: str) -> None:
        if fingerprint != self.fingerprint:
            raise InputError(
                "These embeddings and labels do not match the certificate's fingerprint. "
                "It holds only for the exact values that were screened, in the same order."
            )

    def last_layer(self, X: Tensor | None) -> LastLayer:
        """The model at the nominal weights. A kernel's is a sum over the certified rows X."""
        kernel, scheme = vars(self).get("kernel"), vars(self).get("multi_class", "ovr")
        return LastLayer(
            self.coef, self.intercept, self.classes, kernel, X if kernel else None, scheme
        )

    def to(self, device: torch.device | str) -> Self:
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        device = torch.device(device)
        others: dict[str, Any] = {
            name: moved(value, working_device(device) if name in EXACT else device)
            for name, value in tensors.items()
        }
        return replace(self, **others)

    def save(self, path: PathLike) -> None:
        """Write the certificate atomically, for `load_certificate`."""
        self.FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The certificate as tensors and JSON fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        tensors, values["shift"] = pack_shift(self.shift)
        if values.get("kernel"):
            values["kernel"] = asdict(values["kernel"])
        tensors |= {name: value for name, value in values.items() if isinstance(value, Tensor)}
        return tensors, {name: value for name, value in values.items() if name not in tensors}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], stored: dict[str, Any]) -> Self:
        values: dict[str, Any] = tensors | stored
        values["shift"] = unpack_shift(tensors, stored["shift"])
        values["classes"] = tuple(stored["classes"])
        if stored.get("kernel"):
            values["kernel"] = Kernel(**stored["kernel"])
        # What version 1 lacks has a default, which is what that version meant.
        return cls(
            **{field.name: values[field.name] for field in fields(cls) if field.name in values}
        )

    def __repr__(self) -> str:
        advice = vars(self).get("advice", "")
        return (
            f"<{type(self).__name__}: {self.n_removable:,} of {len(self.removable):,} {self.UNIT} "
            f"({self.rate:.1%}) are removable at λ = {self.lam:g}, "
            f"if {self.shift.describe()}. {SCOPE}{advice and ' '}{advice}>"
        )


hold_shift_by_value(Verdicts)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Verdicts):
    """Deleting every removable sample changes no optimum, for any weights in `shift`."""

    FORMAT = FileFormat("certificate", version=3)
    UNIT = "samples"

    critical_radius: Tensor  # (n,) proven removable for every `shift.radius` below this
    margins: Tensor  # (n,) at the nominal weights; the least over the classes
    loss: str
    kernel: Kernel | None
    multi_class: str = "ovr"
    advice: str = ""  # if little is certified: why, and what would do better
    origin: Origin | None = None  # the weights and the dataset, if it was made from a model

    def describes(self, model: nn.Module) -> bool:
        """Whether this model has, up to its last layer, the very weights that were certified."""
        return describes(self.origin, model)

    def subset(self, dataset: Dataset[Item]) -> Subset[Item]:
        """The samples to keep, as a view of the dataset that was certified.

        They are enough to refit the last layer, but a bad training set for anything else: they are
        the hard and the mislabelled ones. For that, use `keep(..., reserve=0.02)`.
        """
        if not isinstance(dataset, Sized) or len(dataset) != len(self.removable):
            raise InputError(
                f"The dataset must hold the {len(self.removable):,} certified samples."
            )
        if self.origin is not None:
            check_same_samples(self.origin["samples"], dataset)
        return Subset(dataset, self.keep_indices.tolist())


@dataclass(frozen=True, eq=False, repr=False)
class FeatureCertificate(Verdicts):
    """Every removable column has a zero coefficient, for any weights in `shift`."""

    FORMAT = FileFormat("feature certificate", version=2)
    UNIT = "features"

    lam_max: float  # at the nominal weights


def load_certificate(path: PathLike) -> Certificate | FeatureCertificate:
    """Read a saved certificate, of samples or of features, onto the CPU."""
    kind = FeatureCertificate if FeatureCertificate.FORMAT.recognises(path) else Certificate
    return kind.unpack(*kind.FORMAT.read(path))
