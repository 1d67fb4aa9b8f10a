"""The kept set: all that a refit needs once the removable samples are gone."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drss_dl.encoders.encoder import Encoder
from drss_dl.errors import InputError
from drss_dl.inputs import CPU, check_matrix
from drss_dl.keeping.model import Model
from drss_dl.rounding import CLEARANCE
from drss_dl.screening.certificate import SCOPE, Certificate
from drss_dl.shifts import Shift, pack_shift, unpack_shift
from drss_dl.storage import FileFormat, PathLike, digest_tensors

FORMAT = FileFormat("kept set", version=2)
TENSORS = ("embeddings", "targets", "indices", "nominal_weights", "removed_id_hashes")
FIELDS = ("ids", "n_total", "lam", "loss", "fingerprint", "embedding_digest")


@dataclass(frozen=True, eq=False, repr=False)
class KeptSet:
    embeddings: Tensor  # (k, d)
    targets: Tensor  # (k,) positions in `model.classes`
    indices: Tensor  # (k,) positions in the certified data
    ids: list[str] | None  # the user's names for the kept samples, where they have any
    removed_id_hashes: Tensor  # to tell a removed sample's id from a mistyped one
    nominal_weights: Tensor  # (k,)
    n_total: int
    lam: float
    loss: str
    shift: Shift  # over the kept samples
    model: Model  # at the nominal weights
    fingerprint: str  # the certificate's
    embedding_digest: str  # of all the certified embeddings, without their labels

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def labels(self) -> list[Any]:
        return [self.model.classes[target] for target in self.targets.tolist()]

    def verify(self, embeddings: Any) -> None:
        """Raise an `InputError` unless these are the certified embeddings: all, or the kept."""
        if _digest(embeddings) not in (self.embedding_digest, _digest(self.embeddings)):
            raise InputError(
                "These embeddings do not match the kept set's fingerprint. If the head or the "
                "backbone has changed, the certificate is void: screen the full data again."
            )

    def positions(self, ids: Sequence[str]) -> list[int | None]:
        """Where each id is in the kept set. None stands for a sample that was removed."""
        own = self.ids or map(str, self.indices.tolist())
        kept = {name: position for position, name in enumerate(own)}
        removed = set(self.removed_id_hashes.tolist())
        for name in ids:
            numbered = not self.ids and name.isdecimal() and str(int(name)) == name
            known = int(name) < self.n_total if numbered else _hash(name) in removed
            if name not in kept and not known:
                raise InputError(f"No certified sample has the id {name!r}.")
        return [kept.get(name) for name in ids]

    def save(self, path: PathLike) -> None:
        """Write the kept set atomically, for `load_kept_set`."""
        (tensors, shift), (model_tensors, model) = pack_shift(self.shift), self.model.pack()
        tensors |= model_tensors | {name: getattr(self, name) for name in TENSORS}
        fields = {name: getattr(self, name) for name in FIELDS}
        FORMAT.write(path, tensors, fields | {"shift": shift, "model": model})

    def __repr__(self) -> str:
        return (
            f"<KeptSet: {len(self):,} of {self.n_total:,} samples, enough at λ = {self.lam:g} "
            f"if {self.shift.describe()}. {SCOPE}>"
        )


def keep(
    certificate: Certificate,
    X: Any,
    y: Any,
    ids: Sequence[object] | None = None,
    *,
    encoder: Encoder | None = None,
    feature_names: Sequence[str] | None = None,
) -> KeptSet:
    """The samples that the certificate keeps. `ids` names all the rows of X, each differently."""
    if not isinstance(certificate, Certificate):
        raise InputError(f"keep takes a sample certificate, not a {type(certificate).__name__}.")
    samples, certificate = certificate.verify(X, y), certificate.to(CPU)
    kept = ~certificate.removable
    if certificate.kernel:  # its model is a sum over samples, which the shift itself may not need
        kept |= certificate.margins <= 1 + CLEARANCE
    indices = kept.nonzero()[:, 0]
    names = [] if ids is None else [str(name) for name in ids]
    if ids is not None and not len(names) == len(set(names)) == len(samples):
        raise InputError(f"ids must hold {len(samples):,} different names, one for each sample.")
    gone = [_hash(name) for name, stays in zip(names, kept.tolist(), strict=False) if not stays]
    embeddings, coef = samples.X.cpu()[indices], certificate.coef.clone()
    if kernel := certificate.kernel:
        coef = coef[..., indices]
        embeddings = embeddings[:, indices] if kernel.name == "precomputed" else embeddings
    model = Model(
        coef=coef,
        intercept=certificate.intercept.clone(),
        multi_class=certificate.multi_class,
        classes=certificate.classes,
        kernel=kernel,
        basis=embeddings if kernel else None,
        encoder=encoder,
        feature_names=None if feature_names is None else tuple(feature_names),
    )
    return KeptSet(
        embeddings=embeddings.float() if (embeddings.float() == embeddings).all() else embeddings,
        targets=samples.targets.cpu()[indices],
        indices=indices,
        ids=[names[index] for index in indices.tolist()] if names else None,
        removed_id_hashes=torch.tensor(gone, dtype=torch.int32, device=CPU),
        nominal_weights=certificate.nominal_weights.cpu()[indices],
        n_total=len(samples),
        lam=certificate.lam,
        loss=certificate.loss,
        shift=certificate.shift.restricted(indices),
        model=model,
        fingerprint=certificate.fingerprint,
        embedding_digest=_digest(samples.X),
    )


def load_kept_set(path: PathLike) -> KeptSet:
    """Read a saved kept set onto the CPU."""
    tensors, fields = FORMAT.read(path)
    values: dict[str, Any] = {name: (tensors | fields)[name] for name in (*TENSORS, *FIELDS)}
    shift, model = unpack_shift(tensors, fields["shift"]), Model.unpack(tensors, fields["model"])
    return KeptSet(**values, shift=shift, model=model)


def _digest(embeddings: Any) -> str:
    return digest_tensors({"X": check_matrix(embeddings, CPU) + 0.0})  # turns -0.0 into 0.0


def _hash(name: str) -> int:
    return zlib.crc32(name.encode(errors="backslashreplace")) - 2**31
