"""Certificates: which samples or features can go, and the terms under which that is proven."""

import hashlib
from collections.abc import Sized
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, TrainingSet, check_samples, moved, working_device
from drss_dl._support.storage import FileFormat, PathLike
from drss_dl._support.targets import Target
from drss_dl.rows.copies import checksums
from drss_dl.screening.provenance import Origin, check_same_samples, describes
from drss_dl.shifts import HoldsShift, Shift, pack_shift, unpack_shift
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel

TIMED_OUT = (
    "The time limit ended the search. All that is certified is proven, and a larger time_limit may "
    "certify more."
)
SCOPE = (
    "This covers the last layer only, on these embeddings and at this λ. "
    "Retraining anything before that layer voids it."
)
HAZARD = (
    "The needed samples alone are a bad training set: a new head trained on them can do worse "
    "than guessing. To train anything else, also keep a random reserve."
)
EXACT = ("nominal_weights", "critical_radius")  # where there is no float64, these stay on the CPU
BY_MARKS = "marks:"
Item = TypeVar("Item")


def marks_fingerprint(marks: np.ndarray, values: np.ndarray | None = None) -> str:
    """From each row's checksum plus its class, which outlive a row that is deleted."""
    numbers = b"" if values is None else (values + 0.0).astype("<f8").tobytes()
    return BY_MARKS + hashlib.sha256(marks.astype("<i2").tobytes() + numbers).hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class Verdicts(HoldsShift):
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
        """The positions of the samples, or columns, that are not removable."""
        return (~self.removable).nonzero()[:, 0]

    @property
    def n_removable(self) -> int:
        """How many can go."""
        return int(self.removable.sum())

    @property
    def rate(self) -> float:
        """The share that can go."""
        return self.n_removable / len(self.removable)

    def verify(self, X: Any, y: Any) -> TrainingSet:
        """Check that these are the very samples that were certified, in the same order.

        Args:
            X: the embeddings.
            y: their labels.

        Returns:
            The checked samples.

        Raises:
            InputError: if any value or label differs.
        """
        samples = check_samples(X, y, vars(self).get("target"))
        if self.fingerprint.startswith(BY_MARKS):
            marks = checksums([samples.X]) + samples.targets.cpu().numpy()
            values = None if samples.values is None else samples.values.cpu().numpy()
            self.require_fingerprint(marks_fingerprint(marks, values))
        else:
            self.require_fingerprint(samples.fingerprint)
        return samples

    def require_fingerprint(self, fingerprint: str) -> None:
        if fingerprint != self.fingerprint:
            raise InputError(
                "These embeddings and labels do not match the certificate's fingerprint. "
                "It holds only for the exact values that were screened, in the same order."
            )

    def last_layer(self, X: Tensor | None) -> LastLayer:
        """The model at the nominal weights.

        Args:
            X: the certified rows, which a kernel needs. Otherwise None.

        Returns:
            An object with `predict` and `decision_function`.
        """
        kernel, scheme = vars(self).get("kernel"), vars(self).get("multi_class", "ovr")
        terms = kernel, X if kernel else None, scheme, vars(self).get("target")
        return LastLayer(self.coef, self.intercept, self.classes, *terms)

    def to(self, device: torch.device | str) -> Self:
        """Move its tensors.

        Args:
            device: where to.

        Returns:
            A copy on that device.
        """
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        device = torch.device(device)
        others: dict[str, Any] = {
            name: moved(value, working_device(device) if name in EXACT else device)
            for name, value in tensors.items()
        }
        return replace(self, **others)

    def save(self, path: PathLike) -> None:
        """Write it for `load_certificate`. The file appears whole or not at all.

        Args:
            path: the file.
        """
        self.FORMAT.write(path, *self.pack())

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The certificate as tensors and JSON fields."""
        values = {own.name: getattr(self, own.name) for own in fields(self)}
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
        if stored.get("target"):
            values["target"] = Target(*stored["target"])
        # What version 1 lacks has a default, which is what that version meant.
        return cls(**{own.name: values[own.name] for own in fields(cls) if own.name in values})

    def __repr__(self) -> str:
        advice, merged = vars(self).get("advice", ""), getattr(self, "n_mergeable", 0)
        advice = TIMED_OUT if vars(self).get("timed_out") else advice
        more = f", and {merged:,} more are mergeable," if merged else ""
        return (
            f"<{type(self).__name__}: {self.n_removable:,} of {len(self.removable):,} {self.UNIT} "
            f"({self.rate:.1%}) are removable{more} at λ = {self.lam:g}, "
            f"if {self.shift.describe()}. {SCOPE}{advice and ' '}{advice}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Verdicts):
    """The proof that deleting every removable sample changes no model that `shift` covers.

    It comes from `screen_samples`, `screen_model`, a callback or `load_certificate`.

    Attributes:
        removable: (n,) which samples can go.
        nominal_weights: (n,) the weights around which the shift lies.
        coef: the last layer's coefficients at the nominal weights, shaped as in `SVMFit`.
        intercept: its intercept.
        lam: the λ for which the certificate holds.
        shift: the changes of the weights that it covers.
        rule: the rule that was asked for.
        classes: the labels, in sorted order.
        fingerprint: a hash of the embeddings and labels.
        paper_rate: the share that the paper's rule alone certifies.
        gap: the relative duality gap of `coef`, which says how well it was solved.
        critical_radius: (n,) each sample is proven removable for any `shift.radius` below this. The
            radius of a box or a group shift is its greatest half-width. For an X that was scanned,
            or over 100 pairs, it may say no more than `removable` does.
        margins: (n,) at the nominal weights, and the least over a sample's two-class problems.
            After an update without the archive, a deleted sample's is NaN.
        loss: the loss's name.
        kernel: the kernel, or None for a linear model.
        multi_class: "ovr" or "ovo".
        advice: if little is certified, why that is, and what would do better.
        timed_out: whether `time_limit` ended the search, so that more time may certify more.
        origin: hashes of the model's weights and the dataset, if it was made from a model.
        proven_by: for each rule, how many removable samples it was the first to prove. Files from
            before version 4 have them all under "unrecorded".
        merge: whether merging was asked for.
        mergeable: (n,) the samples that `keep` may replace by their means. In each of its two-class
            problems, such a sample stays on one side of the margin, and in some it stays inside.
        inside: (K, n) with many classes, where each mergeable sample stays inside. The row is the
            problem's class or, in pairs, the opposing class.
        class_factors: what `class_weight` multiplied each class's weights by, if it was given.
        balanced: whether it was "balanced". Later samples are weighted in the same way.
        target: in a regression, ε and the centre and scale of y. None for classes. A margin is then
            1 + ε less the size of the residual, so it is above 1 within the tube.
    """

    FORMAT = FileFormat("certificate", version=5)
    UNIT = "samples"

    critical_radius: Tensor
    margins: Tensor
    loss: str
    kernel: Kernel | None
    multi_class: str = "ovr"
    advice: str = ""
    origin: Origin | None = None
    proven_by: dict[str, int] = field(default_factory=dict)

    merge: bool = False
    mergeable: Tensor = None  # type: ignore[assignment]  # which then becomes a mask
    inside: Tensor | None = None
    timed_out: bool = False
    class_factors: list[float] | None = None
    balanced: bool = False
    target: Target | None = None

    def __post_init__(self) -> None:
        if self.mergeable is None:
            object.__setattr__(self, "mergeable", torch.zeros_like(self.removable))

    @property
    def n_mergeable(self) -> int:
        """How many can be replaced by means."""
        return int(self.mergeable.sum())

    @property
    def inside_table(self) -> Tensor:
        """`inside`, which for two classes is the one row `mergeable`."""
        rows = len(self.classes) if len(self.classes) > 2 else 1 + (self.target is not None)
        return self.mergeable.expand(rows, -1) if self.inside is None else self.inside

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], stored: dict[str, Any]) -> Self:
        found = super().unpack(tensors, stored)
        if found.proven_by or not found.n_removable:
            return found
        return replace(found, proven_by={"unrecorded": found.n_removable})

    def describes(self, model: nn.Module) -> bool:
        """Check a model, such as one that was loaded, against what was certified.

        Args:
            model: the network.

        Returns:
            Whether it has the very weights that were certified, up to its last layer.
        """
        return describes(self.origin, model, self.coef if self.multi_class == "ovo" else None)

    def subset(self, dataset: Dataset[Item]) -> Subset[Item]:
        """The samples to keep, as a view of a dataset.

        They are enough to refit the last layer. They are also the hard and the mislabelled samples,
        so to train anything else, use `keep(..., reserve=0.02)`.

        Args:
            dataset: the dataset that was certified.

        Returns:
            A `Subset` of it.

        Raises:
            InputError: if the dataset has another length, split or labels.
        """
        if not isinstance(dataset, Sized) or len(dataset) != len(self.removable):
            raise InputError(
                f"The dataset must hold the {len(self.removable):,} certified samples."
            )
        if self.origin is not None and self.origin["samples"] is not None:
            check_same_samples(self.origin["samples"], dataset)
        return Subset(dataset, self.keep_indices.tolist())


@dataclass(frozen=True, eq=False, repr=False)
class FeatureCertificate(Verdicts):
    """The proof that every removable column has a zero coefficient, for any weights in `shift`.

    Attributes:
        removable: (d,) which columns can go.
        nominal_weights: (n,) the weights around which the shift lies.
        coef: the last layer's coefficients at the nominal weights, shaped as in `SVMFit`.
        intercept: its intercept.
        lam: the λ for which the certificate holds.
        shift: the changes of the weights that it covers.
        rule: the rule that was asked for.
        classes: the labels, in sorted order.
        fingerprint: a hash of the embeddings and labels.
        paper_rate: the share that the paper's rule alone certifies.
        gap: the relative duality gap of `coef`, which says how well it was solved.
        lam_max: the least λ at which no column is used, at the nominal weights.
    """

    FORMAT = FileFormat("feature certificate", version=2)
    UNIT = "features"

    lam_max: float


def load_certificate(path: PathLike) -> Certificate | FeatureCertificate:
    """Read a saved certificate onto the CPU.

    Args:
        path: the file.

    Returns:
        A `Certificate` or a `FeatureCertificate`, whichever the file holds.

    Raises:
        CorruptFileError: if the file is cut short or altered.
        InputError: if it is missing, of another kind, or from a newer drss-dl.
    """
    kind = FeatureCertificate if FeatureCertificate.FORMAT.recognises(path) else Certificate
    return kind.unpack(*kind.FORMAT.read(path))
