"""The kept set that users hold: it can take in further samples, and be read from a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from drss_dl._support.storage import PathLike
from drss_dl.keeping.extend import extend
from drss_dl.keeping.guard import unpack_guard
from drss_dl.keeping.kept_samples import FIELDS, FORMAT, TENSORS, KeptSamples
from drss_dl.keeping.label_shift import HeldOut
from drss_dl.keeping.model import Model
from drss_dl.shifts import unpack_shift
from drss_dl.shifts.regions import RegionMap


@dataclass(frozen=True, eq=False, repr=False)
class KeptSet(KeptSamples):
    """Enough to refit the last layer. To train anything else on it, see `training_weights`."""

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
        )


def load_kept_set(path: PathLike) -> KeptSet:
    """Read a saved kept set onto the CPU."""
    tensors, fields = FORMAT.read(path)
    stored = tensors | fields
    values: dict[str, Any] = {name: stored[name] for name in (*TENSORS, *FIELDS) if name in stored}
    values["batches"] = tuple(values.get("batches", ()))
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
