"""The kept set that users hold: it can take in further samples, and be read from a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from drss_dl._support.inputs import announced_device, device_of, moved
from drss_dl._support.storage import PathLike
from drss_dl.keeping.archive import check_archive
from drss_dl.keeping.extend import extend
from drss_dl.keeping.guard import unpack_guard
from drss_dl.keeping.kept_samples import FIELDS, FORMAT, TENSORS, KeptSamples
from drss_dl.keeping.label_shift import HeldOut
from drss_dl.keeping.ledger import unpack_ledger
from drss_dl.keeping.model import Model
from drss_dl.keeping.score_range import ScoreRanges
from drss_dl.screening.proof.predictions import UNSTABLE
from drss_dl.shifts import unpack_shift
from drss_dl.shifts.regions import RegionMap


@dataclass(frozen=True, eq=False, repr=False)
class KeptSet(KeptSamples):
    """Enough to refit the last layer. To train anything else on it, see `training_weights`."""

    def score_range(self, X: Any, *, effort: float = 1.0) -> tuple[Tensor, Tensor]:
        """Proven bounds on each score, for all the weights that the certificate covers.

        Args:
            X: (m, d) embeddings, which need not have been seen before.
            effort: scales the work spent on tight bounds. At 0 they are quick, and loose.

        Returns:
            The least and the greatest scores, each shaped like `model.decision_function(X)`.

        Raises:
            InputError: if X has another width, samples have been added with `extend`, or the
                kernel is precomputed.
        """
        low, high = self._ranges_for(X, effort).bounds(X)
        shape, home = (*self.model.intercept.shape, -1), device_of(X)
        if moved(low, home).dtype != low.dtype:  # float32 must round outwards
            low, high = low - low.abs() * 2**-22, high + high.abs() * 2**-22
        return moved(low.reshape(shape), home), moved(high.reshape(shape), home)

    def is_stable(self, X: Any, *, effort: float = 1.0) -> Tensor:
        """Which rows get the same class under all the weights that the certificate covers.

        Args:
            X, effort: as for `score_range`.

        Returns:
            (m,) booleans. False means "not proven": the class may or may not change.

        Raises:
            InputError: as `score_range` does.
        """
        return (self._ranges_for(X, effort).stable_targets(X) != UNSTABLE).to(device_of(X))

    def extend(
        self,
        X: Any,
        y: Any,
        ids: Sequence[object] | None = None,
        *,
        share: float | None = None,
        sample_weight: Any = None,
        strict: bool = True,
        allow_repeat: bool = False,
        archive: Any = None,
    ) -> "KeptSet":
        """Take a batch in, and thin to `share` of all samples so far (by default, as before).

        The certificate does not cover new samples, so later refits are checked by the guards. If
        those cannot vouch for this batch, it raises or, unless `strict`, deletes nothing more.
        A batch that it has taken before is refused, unless `allow_repeat` says to count it again.
        """
        return extend(
            self,
            (X, y, sample_weight),
            ids,
            self.share if share is None else share,
            strict,
            allow_repeat,
            check_archive(archive),
        )

    def _ranges_for(self, X: Any, effort: float) -> ScoreRanges:
        """Remembered, so that a second batch of rows costs little."""
        place, known = announced_device(device_of(X), stacklevel=3), vars(self).get("_ranges")
        if known is None or (known.device, known.effort) != (place, effort):
            known = vars(self)["_ranges"] = ScoreRanges(self, effort, place)
        return known


def load_kept_set(path: PathLike) -> KeptSet:
    """Read a saved kept set onto the CPU."""
    tensors, fields = FORMAT.read(path)
    stored = tensors | fields
    values: dict[str, Any] = {name: stored[name] for name in (*TENSORS, *FIELDS) if name in stored}
    values["batches"] = tuple(values.get("batches", ()))
    values["ledger"] = unpack_ledger(tensors, fields.get("ledger", ()))
    if "held_out.counts" in tensors:
        values["held_out"] = HeldOut(*(tensors[f"held_out.{name}"] for name in HeldOut._fields))
    if "regions.centers" in tensors:
        values["region_map"] = RegionMap(*(tensors[f"regions.{n}"] for n in RegionMap._fields))
    return KeptSet(
        **values,
        shift=fields["shift"] and unpack_shift(tensors, fields["shift"]),
        model=Model.unpack(tensors, fields["model"]),
        guards=tuple(unpack_guard(tensors, f"guard{n}.") for n in range(fields.get("guards", 0))),
    )
