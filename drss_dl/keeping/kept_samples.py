"""All that a refit needs once the removable samples are gone. `KeptSet` adds what refits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    CPU,
    Label,
    check_matrix,
    device_of,
    moved_fields,
    working_device,
)
from drss_dl._support.precision import rounding_of
from drss_dl._support.storage import FileFormat, PathLike, digest_tensors
from drss_dl.keeping.covariate_shift import estimate_region_factors
from drss_dl.keeping.dual_form import pack_models
from drss_dl.keeping.guard import pack_guard
from drss_dl.keeping.label_shift import Estimate, HeldOut, estimate_factors
from drss_dl.keeping.ledger import Entry, nominal_of, pack_ledger
from drss_dl.keeping.means import Means
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import id_hashes, known_targets
from drss_dl.screening.certificate import SCOPE
from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.provenance import Origin, describes
from drss_dl.shifts import GroupShift, HoldsShift, Shift, pack_shift
from drss_dl.shifts.regions import RegionMap
from drss_dl.svm.classes import ClassLayout

FORMAT = FileFormat("kept set", version=5)
TENSORS = (
    *("embeddings", "targets", "indices", "nominal_weights", "removed_id_hashes"),
    *("needed", "stands_for", "reserved", "class_weights", "forgotten", "corrected"),
)
PER_SAMPLE = ("embeddings", "targets", "indices", "nominal_weights", "reserved", "stands_for")
FIELDS = (
    *("ids", "n_total", "lam", "loss", "fingerprint", "embedding_digest"),
    *("unguarded", "heaviest_removed", "share", "reserve", "seed", "origin", "batches", "source"),
    "merge",
)
SAME_EMBEDDING = 1e-4  # relative: what another batch size or device may change


class StandIns(NamedTuple):
    """The rows that give the full data's model: the kept samples, and then any means."""

    X: Tensor
    targets: Tensor
    nominal: Tensor
    needed: Tensor
    shift: Shift | None
    errors: Tensor | None  # of the rows, if some are means


@dataclass(frozen=True, eq=False, repr=False)
class KeptSamples(HoldsShift):
    """The stored part of a `KeptSet`, whose docstring describes the fields."""

    embeddings: Tensor
    targets: Tensor
    indices: Tensor
    ids: list[str] | None
    removed_id_hashes: Tensor
    nominal_weights: Tensor
    n_total: int
    lam: float
    loss: str
    shift: Shift | None
    model: Model
    fingerprint: str
    embedding_digest: str
    # What version 1 lacks has a default, which is what that version meant.
    needed: Tensor | None = None
    guards: tuple[Guard, ...] = ()
    unguarded: str = "it was made before guards were stored"
    heaviest_removed: float = 1.0
    share: float = 0.0
    reserve: float = 0.0
    seed: int = 0
    reserved: Tensor | None = None
    stands_for: Tensor | None = None
    class_weights: Tensor | None = None
    held_out: HeldOut | None = None
    origin: Origin | None = None
    batches: Sequence[str] = ()
    region_map: RegionMap | None = None
    ledger: Sequence[Entry] = ()
    source: dict[str, Any] | None = None
    merge: bool = False
    means: Means | None = None
    forgotten: Tensor = field(default_factory=lambda: torch.zeros(0, device=CPU).long())
    corrected: Tensor = field(default_factory=lambda: torch.zeros(2, 0, device=CPU).long())

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def n_merged(self) -> int:
        """How many samples the means stand for. `len` counts only the real ones."""
        return 0 if self.means is None else len(self.means.positions)

    @property
    def merged_nominal(self) -> Tensor:
        """The nominal weights of the merged samples."""
        if (means := self.means) is None:
            return self.nominal_weights[:0].double()
        targets = self.targets.new_zeros(self.n_total)
        targets[means.positions] = means.set_targets[means.sample_sets]
        return nominal_of(self.ledger, targets)[means.positions]

    def stand_ins(self) -> StandIns:
        """Collect what a solver needs.

        Returns:
            The kept samples, followed by the means.
        """
        needed = self.indices >= 0 if self.needed is None else self.needed
        own = self.embeddings.double(), self.targets, self.nominal_weights.double(), needed
        if (means := self.means) is None:
            return StandIns(*own, self.shift, None)
        more = means.rows, means.targets, means.weights, means.weights > 0
        X, targets, nominal, needed = map(torch.cat, zip(own, more, strict=True))
        shift = means.shift_with(self.shift) if isinstance(self.shift, GroupShift) else None
        errors = torch.cat([torch.zeros_like(own[2]), means.errors])
        return StandIns(X, targets, nominal, needed, shift, errors)

    @property
    def labels(self) -> list[Any]:
        """The kept samples' labels."""
        return [self.model.classes[target] for target in self.targets.tolist()]

    @property
    def training_weights(self) -> Tensor:
        """Weights for training something other than the last layer.

        Each reserve sample also counts for those that were not drawn. Without a reserve, the kept
        samples are the hard and the mislabelled ones, and a head trained on them can do worse than
        guessing.
        """
        return self.nominal_weights * (1 if self.stands_for is None else self.stands_for)

    def estimate_factors(self, X: Any) -> dict[Label, Estimate]:
        """Estimate how the weights must change to match some unlabelled samples.

        Args:
            X: (m, d) embeddings of the new data.

        Returns:
            A `(factor, low, high)` with a 95% interval for each region, under a `RegionShift`.
            Otherwise there is one for each class, which assumes that only the classes' shares
            changed.

        Raises:
            InputError: if class factors are wanted, and `keep` was given no `held_out`.
        """
        X = self.model.encoded(X)
        if self.region_map is not None:
            return dict(estimate_region_factors(self.region_map, _on_their_device(X)).items())
        if self.held_out is None or self.class_weights is None:
            raise InputError(
                "Estimating class factors needs held-out statistics, which this kept set lacks. "
                "Train with a dataset.split, or pass held_out=(X, y) to keep."
            )
        counts, coef, intercept = self.held_out
        classes = self.model.classes
        predicted = known_targets(
            replace(self.model, coef=coef, intercept=intercept).predict(X), classes
        )
        parts = counts, predicted.bincount(minlength=len(classes)), self.class_weights
        return dict(zip(classes, estimate_factors(*(part.numpy() for part in parts)), strict=True))

    def regions(self, X: Any) -> Tensor:
        """Find the region of each row.

        Args:
            X: (m, d) embeddings.

        Returns:
            (m,) numbers from 0.

        Raises:
            InputError: unless the shift was a `RegionShift`.
        """
        if self.region_map is None:
            raise InputError("This kept set has no regions: it was not made for a RegionShift.")
        return self.region_map.locate(_on_their_device(self.model.encoded(X)))[0].to(device_of(X))

    def describes(self, model: nn.Module) -> bool:
        """Check a model, such as one that was loaded, against what was certified.

        Args:
            model: the network.

        Returns:
            Whether it has the very weights that were certified, up to its last layer.
        """
        own = self.model
        return describes(self.origin, model, own.coef if own.multi_class == "ovo" else None)

    def verify(self, embeddings: Any) -> None:
        """Check that embeddings which were computed again are the certified ones, up to rounding.

        Args:
            embeddings: of all the samples, or of the kept ones.

        Raises:
            InputError: if they differ by more than a relative 10⁻⁴.
        """
        given, own = check_matrix(embeddings, CPU), self.embeddings.double()
        if digest_embeddings(given) == self.embedding_digest:
            return
        if len(given) == self.n_total:
            given = given[self.indices]
        elif self.needed is not None and len(given) == self.needed.sum():
            own = own[self.needed]
        tolerance = max(SAME_EMBEDDING, rounding_of(getattr(embeddings, "dtype", None)))
        if self.model.encoder and self.model.encoder.rounded:
            tolerance = max(tolerance, torch.finfo(torch.float16).eps + SAME_EMBEDDING)
        if given.shape != own.shape or (given - own).abs().max() > tolerance * own.abs().max():
            raise InputError(
                "These embeddings do not match the kept set's fingerprint, by more than rounding. "
                "If the head or the backbone has changed, the certificate is void: screen the full "
                "data again."
            )

    def positions(self, ids: Sequence[str]) -> list[int | None]:
        """Look samples up by name.

        Args:
            ids: their names.

        Returns:
            Where each is in the kept set, or None for a sample that was removed.

        Raises:
            InputError: for a name that no certified sample has.
        """
        own = self.ids or map(str, self.indices.tolist())
        kept = {name: position for position, name in enumerate(own)}
        removed, erased = set(self.removed_id_hashes.tolist()), set(self.forgotten.tolist())
        hashes = id_hashes(ids, self.removed_id_hashes)
        for name, hashed in zip(ids, hashes.tolist(), strict=True):
            numbered = not self.ids and name.isdecimal() and str(int(name)) == name
            known = int(name) < self.n_total if numbered else hashed in removed
            if name not in kept and (not known or (numbered and int(name) in erased)):
                raise InputError(f"No certified sample has the id {name!r}.")
        return [kept.get(name) for name in ids]

    @property
    def absent_indices(self) -> Tensor:
        """The positions, among all samples, of the deleted and the forgotten ones."""
        return self.indices.new_ones(self.n_total).index_fill(0, self.indices, 0).nonzero()[:, 0]

    @property
    def deleted_indices(self) -> Tensor:
        """The positions of those that are neither kept nor forgotten."""
        return self.absent_indices[~torch.isin(self.absent_indices, self.forgotten)]

    def indices_of(self, ids: Sequence[str]) -> list[int | None]:
        """Look samples up by name, the deleted ones included.

        Args:
            ids: their names.

        Returns:
            Each one's position among all samples. None where an earlier version did not note it.
        """
        places, own = self.positions(ids), self.indices.tolist()
        if not self.ids:
            return [int(name) for name in ids]
        hashes, deleted = self.removed_id_hashes, dict[int, int | None]()
        if hashes.dtype == torch.int64 or self.shift is not None:  # they are then in order
            for hashed, index in zip(hashes.tolist(), self.absent_indices.tolist(), strict=True):
                deleted[hashed] = None if hashed in deleted else index
        wanted = zip(places, id_hashes(ids, hashes).tolist(), strict=True)
        return [deleted.get(hashed) if place is None else own[place] for place, hashed in wanted]

    def on_cpu(self) -> Self:
        """A kept set rests on the CPU, wherever the work on it was done."""
        guards = tuple(moved_fields(guard, CPU) for guard in self.guards)
        return replace(moved_fields(self, CPU), model=moved_fields(self.model, CPU), guards=guards)

    def save(self, path: PathLike) -> None:
        """Write it for `load_kept_set`. The file appears whole or not at all.

        Args:
            path: the file.
        """
        tensors, shift = ({}, None) if self.shift is None else pack_shift(self.shift)
        model_tensors, model = self.model.pack()
        tensors |= model_tensors | {name: getattr(self, name) for name in TENSORS}
        for number, guard in enumerate(self.guards):
            tensors |= pack_guard(guard, f"guard{number}.")
        tensors["embeddings"] = in_least_type(self.embeddings)
        tensors |= self._packed_models("coef", tensors.pop("coef"), self.model.intercept)
        if self.held_out is not None:
            counts, coef, intercept = self.held_out
            tensors |= {"held_out.counts": counts, "held_out.intercept": intercept}
            if not coef.equal(self.model.coef):
                tensors |= self._packed_models("held_out.coef", coef, intercept)
        if self.region_map is not None:
            tensors |= {f"regions.{name}": part for name, part in self.region_map._asdict().items()}
        fields = {name: getattr(self, name) for name in FIELDS}
        records, fields["ledger"] = pack_ledger(self.ledger)
        tensors |= records | (self.means.pack() if self.means else {})
        present = {name: value for name, value in tensors.items() if value is not None}
        FORMAT.write(
            path, present, fields | {"shift": shift, "model": model, "guards": len(self.guards)}
        )

    def _packed_models(self, name: str, coef: Tensor, intercept: Tensor) -> dict[str, Tensor]:
        model = self.model
        if model.kernel or model.multi_class != "ovo":
            return {name: coef}
        own = self.stand_ins()
        layout = ClassLayout(own.targets, len(model.classes), model.multi_class)
        return pack_models(name, coef, intercept, own.X, layout)

    def __repr__(self) -> str:
        terms = (
            "with no guarantee in advance"
            if self.shift is None
            else f"enough if {self.shift.describe()}"
        )
        guard = (
            f"It has no guard: {self.unguarded}."
            if self.unguarded
            else "Its guard checks other refits."
        )
        merged = f", and means for {self.n_merged:,} more," if self.means else ""
        size = f"{len(self):,} of {self.n_total:,} samples{merged} at λ = {self.lam:g}"
        return f"<KeptSet: {size}, {terms}. {guard} {SCOPE}>"


Kept = TypeVar("Kept", bound=KeptSamples)


def _on_their_device(X: Any) -> Tensor:
    return check_matrix(X, working_device(device_of(X)))


def digest_embeddings(embeddings: Tensor) -> str:
    return digest_tensors({"X": embeddings + 0.0})  # turns -0.0 into 0.0


def compact(embeddings: Tensor) -> Tensor:
    """In float32, if that loses nothing."""
    if embeddings.is_floating_point() and embeddings.itemsize <= 4:
        return embeddings.float()
    embeddings = embeddings.double()
    return embeddings.float() if (embeddings.float() == embeddings).all() else embeddings


def in_least_type(embeddings: Tensor) -> Tensor:
    """For a file: in float16 or float32, if that loses nothing. `compact` undoes it."""
    embeddings = compact(embeddings)
    return embeddings.half() if (embeddings.half() == embeddings).all() else embeddings
