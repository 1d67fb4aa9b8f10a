"""The certificate: which samples can go, and the terms under which that is proven."""

from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from drss_dl.errors import InputError
from drss_dl.inputs import Label, Samples, check_samples
from drss_dl.shifts import Shift, pack_shift, unpack_shift
from drss_dl.storage import FileFormat, PathLike

FORMAT = FileFormat("certificate", version=1)
SCOPE = (
    "This covers the last layer only, on these embeddings and at this λ. "
    "Retraining anything before that layer voids it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Deleting every removable sample changes no optimum, for any weights in `shift`."""

    removable: Tensor  # (n,) bool
    critical_radius: Tensor  # (n,) proven removable for every `shift.radius` below this
    margins: Tensor  # (n,) at the nominal weights
    nominal_weights: Tensor  # (n,)
    coef: Tensor  # the last layer at the nominal weights, shaped as in `SVMFit`
    intercept: Tensor
    lam: float
    loss: str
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
        """The share of the samples that can go."""
        return self.n_removable / len(self.removable)

    def verify(self, X: Any, y: Any) -> Samples:
        """Raise an `InputError` unless these are the very samples that were certified."""
        samples = check_samples(X, y)
        if samples.fingerprint != self.fingerprint:
            raise InputError(
                "These embeddings and labels do not match the certificate's fingerprint. "
                "It holds only for the exact values that were screened, in the same order."
            )
        return samples

    def save(self, path: PathLike) -> None:
        """Write the certificate atomically, for `load_certificate`."""
        FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The certificate as tensors and JSON fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        tensors, values["shift"] = pack_shift(self.shift)
        tensors |= {name: value for name, value in values.items() if isinstance(value, Tensor)}
        return tensors, {name: value for name, value in values.items() if name not in tensors}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], stored: dict[str, Any]) -> "Certificate":
        values: dict[str, Any] = tensors | stored
        values["shift"] = unpack_shift(tensors, stored["shift"])
        values["classes"] = tuple(stored["classes"])
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    def __repr__(self) -> str:
        return (
            f"<Certificate: {self.n_removable:,} of {len(self.removable):,} samples "
            f"({self.rate:.1%}) are removable at λ = {self.lam:g}, "
            f"if {self.shift.describe()}. {SCOPE}>"
        )


def load_certificate(path: PathLike) -> Certificate:
    """Read a saved certificate onto the CPU."""
    return Certificate.unpack(*FORMAT.read(path))
