"""All that a refit needs once the removable samples are gone. `KeptSet` adds what refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    CPU,
    Label,
    TrainingSet,
    check_matrix,
    device_of,
    moved_fields,
    working_device,
)
from drss_dl._support.names import as_names, known_targets
from drss_dl._support.precision import in_least_type, rounding_of
from drss_dl._support.storage import FileFormat, PathLike, digest_tensors
from drss_dl._support.targets import Target
from drss_dl.keeping.covariate_shift import estimate_region_factors
from drss_dl.keeping.dual_form import pack_models
from drss_dl.keeping.guard import pack_guard
from drss_dl.keeping.label_shift import Estimate, HeldOut, estimate_factors
from drss_dl.keeping.means import Means
from drss_dl.models.model import Model
from drss_dl.samples.roster import TRAIN, Factors, Roster
from drss_dl.screening.certificate import SCOPE
from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.provenance import Origin, describes
from drss_dl.shifts import GroupShift, HoldsShift, Shift, pack_shift
from drss_dl.shifts.regions import RegionMap
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.task import Task

FORMAT = FileFormat("kept set", version=5)
PER_SAMPLE = ("embeddings", "targets", "indices", "nominal_weights", "reserved", "stands_for")
TENSORS = (*PER_SAMPLE, "needed", "class_weights")
FIELDS = (
    *("lam", "loss", "fingerprint", "embedding_digest", "unguarded"),
    *("share", "reserve", "seed", "origin", "merge", "followed", "headroom", "reach"),
)
SAME_EMBEDDING = 1e-4  # relative: what another batch size or device may change


class Followed(NamedTuple):
    """What a refit has made part of a run: its model has these factors, and this λ."""

    class_factors: Factors | None = None
    group_factors: Factors | None = None
    lam: float | None = None


class StandIns(NamedTuple):
    """The rows that give the full data's model: the kept samples, and then any means."""

    X: Tensor
    targets: Tensor
    nominal: Tensor
    needed: Tensor
    shift: Shift | None
    errors: Tensor | None  # of the rows, if some are means
    values: Tensor | None = None  # as from `scaled_values`


@dataclass(frozen=True, eq=False, repr=False)
class KeptSamples(HoldsShift):
    """The stored part of a `KeptSet`, whose docstring describes the fields."""

    embeddings: Tensor
    targets: Tensor
    indices: Tensor
    nominal_weights: Tensor
    reserved: Tensor
    stands_for: Tensor
    roster: Roster
    lam: float
    loss: str
    shift: Shift | None
    model: Model
    fingerprint: str
    embedding_digest: str
    guards: tuple[Guard, ...]
    unguarded: str
    share: float | str
    reserve: float
    seed: int
    origin: Origin | None
    merge: bool
    followed: Followed = Followed()  # noqa: RUF009
    needed: Tensor | None = None
    class_weights: Tensor | None = None
    held_out: HeldOut | None = None
    region_map: RegionMap | None = None
    means: Means | None = None
    headroom: float = 0.0
    reach: float | None = None
    lapsed_shift: Shift | None = None

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def rows(self) -> np.ndarray:
        """The kept samples' rows in the roster."""
        return np.asarray(self.roster.counted[self.indices.numpy()])

    @property
    def ids(self) -> list[str] | None:
        """The kept samples' names, unless those are simply their positions."""
        is_plain = self.roster.id_hashes is None and len(self.roster) == self.n_total
        return None if is_plain else list(self.roster.ids(self.rows))

    @property
    def n_total(self) -> int:
        """How many positions there are: of the kept, the deleted and the forgotten samples."""
        return len(self.roster.counted)

    @property
    def forgotten(self) -> Tensor:
        """The positions that `forget` has left empty, the earliest first."""
        return torch.from_numpy(self.roster.positions(self.roster.forgotten))

    @property
    def corrected(self) -> Tensor:
        """(2, m) the positions that `relabel` has changed, and their new targets."""
        rows = self.roster.counted[
            positions := np.flatnonzero(self.roster.corrected[self.roster.counted])
        ]
        return torch.from_numpy(np.stack([positions, self.roster.targets[rows]]))

    @property
    def batches(self) -> tuple[str, ...]:
        """A hash of each batch that has been taken in."""
        return tuple(part.digest for part in self.roster.parts if part.digest)

    @property
    def model_lam(self) -> float:
        """The λ of `model`, which is the certified one unless a run has been refitted in place."""
        return self.followed.lam or self.lam

    @property
    def n_merged(self) -> int:
        """How many samples the means stand for. `len` counts only the real ones."""
        return 0 if self.means is None else len(self.means.positions)

    @property
    def merged_nominal(self) -> Tensor:
        """The nominal weights of the merged samples."""
        if (means := self.means) is None:
            return self.nominal_weights[:0].double()
        return means.nominal[means.positions]

    def stand_ins(self) -> StandIns:
        """Collect what a solver needs.

        Returns:
            The kept samples, followed by the means.
        """
        needed = self.indices >= 0 if self.needed is None else self.needed
        own = self.embeddings.double(), self.targets, self.nominal_weights.double(), needed
        values = None if (every := self.scaled_values()) is None else every[self.indices]
        if (means := self.means) is None:
            return StandIns(*own, self.shift, None, values)
        more = means.rows, means.targets, means.weights, means.weights > 0
        X, targets, nominal, needed = map(torch.cat, zip(own, more, strict=True))
        shift = means.shift_with(self.shift) if isinstance(self.shift, GroupShift) else None
        errors = means.errors
        if every is not None and values is not None:
            averages, blur = means.of_values(every)
            values, errors = torch.cat([values, averages]), errors + blur
        errors = torch.cat([torch.zeros_like(own[2]), errors])
        return StandIns(X, targets, nominal, needed, shift, errors, values)

    def scaled_values(self) -> Tensor | None:
        """A regression's y at each position, in the units in which it is fitted."""
        own, target = self.roster.values, self.model.target
        if own is None or target is None:
            return None
        return target.scaled(torch.from_numpy(own[self.roster.counted]))

    def task_of(
        self, X: Tensor, targets: Tensor, values: Tensor | None, home: torch.device
    ) -> Task:
        """These rows, as problems like the model's. They are solved on `home` if it has float64."""
        model, place = self.model, working_device(home)
        tube = model.target and Target(model.target.epsilon)  # the values are scaled already
        terms = model.classes, home, tube, None if values is None else values.to(place)
        samples = TrainingSet(X.to(place), targets.to(place), *terms)
        return Task.of(samples, self.loss, model.kernel, model.multi_class)

    @property
    def labels(self) -> list[Any]:
        """The kept samples' labels."""
        if self.roster.values is not None:
            return list(self.roster.values[self.rows].tolist())
        return [self.model.classes[target] for target in self.targets.tolist()]

    @property
    def training_weights(self) -> Tensor:
        """Weights for training something other than the last layer.

        Each reserve sample also counts for those that were not drawn. Without a reserve, the kept
        samples are the hard and the mislabelled ones, and a head trained on them can do worse than
        guessing.
        """
        return self.nominal_weights * self.stands_for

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
        places: dict[Any, int] = {index: n for n, index in enumerate(self.indices.tolist())}
        return [places.get(index) for index in self.indices_of(ids)]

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
            Each one's position among all the training samples. None for a held-out one.

        Raises:
            InputError: for a name that no sample has.
        """
        rows = self.roster.rows_of(as_names(ids))
        places = zip(
            self.roster.counted.searchsorted(rows).tolist(), self.roster.split[rows], strict=True
        )
        return [index if split == TRAIN else None for index, split in places]

    def on_cpu(self) -> Self:
        """A kept set rests on the CPU, wherever the work on it was done."""
        guards = tuple(moved_fields(guard, CPU) for guard in self.guards)
        return replace(moved_fields(self, CPU), model=moved_fields(self.model, CPU), guards=guards)

    def save(self, path: PathLike) -> None:
        """Write it for `load_kept_set`. The file appears whole or not at all.

        Args:
            path: the file.
        """
        own = self.shift or self.lapsed_shift
        tensors, shift = ({}, None) if own is None else pack_shift(own)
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
        fields = {name: getattr(self, name) for name in FIELDS} | {"has_lapsed": self.shift is None}
        records, fields["roster"] = self.roster.pack(self.rows)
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
