"""The kept set that users hold: it can take in, correct and forget samples."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.inputs import announced_device, device_of, moved
from drss_dl._support.names import as_names, labels_by_id
from drss_dl._support.precision import compact
from drss_dl._support.storage import PathLike
from drss_dl.keeping.dual_form import unpack_models
from drss_dl.keeping.guard import unpack_guard
from drss_dl.keeping.headroom import check_kept_share
from drss_dl.keeping.kept_samples import FIELDS, FORMAT, TENSORS, Followed, KeptSamples
from drss_dl.keeping.label_shift import HeldOut
from drss_dl.keeping.means import Means
from drss_dl.keeping.score_range import ScoreRanges
from drss_dl.keeping.update import batch_of, given_archive, update
from drss_dl.migrations.kept_set import upgraded_kept_set
from drss_dl.models.model import Model
from drss_dl.samples.change import Change
from drss_dl.samples.roster import Roster
from drss_dl.screening.proof.predictions import UNSTABLE
from drss_dl.shifts import unpack_shift
from drss_dl.shifts.regions import RegionMap


@dataclass(frozen=True, eq=False, repr=False)
class KeptSet(KeptSamples):
    """The samples that stayed, and all that `refit` needs. `keep` and `load_kept_set` make one.

    Attributes:
        embeddings: (k, d) the kept rows.
        targets: (k,) their classes, as positions in `model.classes`.
        indices: (k,) their positions in the certified data, followed by each added batch.
        nominal_weights: (k,) their weights when they were certified.
        roster: the ids, classes, weights and history of all the samples, the deleted ones included.
            Of a deleted sample's id, its file holds only a hash.
        lam: the certified λ.
        loss: the loss's name.
        shift: the covered weights of the kept samples. None if the data has changed, and the
            certificate could not be renewed.
        lapsed_shift: what `shift` was until then, which each later change tries again.
        model: the `Model` at the nominal weights, times any `followed` factors.
        fingerprint: the certificate's.
        embedding_digest: a hash of all the certified embeddings, without their labels.
        needed: (k,) which of the samples the certificate could not remove.
        guards: summaries of the deleted samples, with which a refit is checked.
        unguarded: why some deleted samples have no guard. It is empty if all have one.
        share: as given to `keep`.
        headroom: the share of all samples that it kept beyond the needed ones.
        reach: in a run, the distance from the kept samples beyond which an input is unfamiliar.
        reserve: as given to `keep`.
        seed: likewise.
        reserved: (k,) which samples are in the random reserve.
        stands_for: (k,) how many samples each one represents.
        class_weights: (K,) the nominal weight of all samples of each class.
        held_out: counts of held-out predictions, for `estimate_factors`.
        origin: the certificate's.
        region_map: the regions' centres and weights, under a `RegionShift`.
        merge: whether `extend` also merges the samples that lie well inside the margin.
        means: what stands for the merged samples, if there are any.
        followed: the factors and the λ of a refit that was written into the run's own folder.
    """

    def score_range(self, X: Any, *, effort: float = 1.0) -> tuple[Tensor, Tensor]:
        """Bound each score, for all the weights that the certificate covers.

        Args:
            X: (m, d) embeddings, which need not have been seen before.
            effort: scales the work spent on tight bounds. At 0 they are quick, and loose.

        Returns:
            The least and the greatest scores, each shaped like `model.decision_function(X)`.

        Raises:
            InputError: if X has another width, the certificate has lapsed, or the kernel is
                precomputed.

        Examples:
            >>> from sklearn.datasets import make_blobs
            >>> X, y = make_blobs(400, centers=2, random_state=0)
            >>> certificate = screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2))
            >>> kept = keep(certificate, X, y)
            >>> low, high = kept.score_range(X)
            >>> scores = refit(kept, class_factors={0: 2}).decision_function(X)
            >>> bool(((low <= scores) & (scores <= high)).all())
            True
        """
        low, high = self._ranges_for(X, effort).bounds(X)
        shape, home = (*self.model.intercept.shape, -1), device_of(X)
        if moved(low, home).dtype != low.dtype:  # float32 must round outwards
            low, high = low - low.abs() * 2**-22, high + high.abs() * 2**-22
        return moved(low.reshape(shape), home), moved(high.reshape(shape), home)

    def is_stable(self, X: Any, *, effort: float = 1.0) -> Tensor:
        """Find the rows whose predicted class no covered shift can change.

        Args:
            X: (m, d) embeddings.
            effort: as for `score_range`.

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
        share: float | str | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        strict: bool = True,
        allow_repeat: bool = False,
        archive: Any = None,
    ) -> "KeptSet":
        """Take in a batch of new samples, and thin the kept set again.

        It is certified again under the same shift if its guard can prove that, which takes a
        `share` with some headroom. Otherwise it has no `shift`, and its refits are checked.

        Args:
            X: (m, d) the new embeddings.
            y: their labels, of the known classes.
            ids: a different name for each.
            share: the share of all samples so far to keep. The default is the earlier one.
            sample_weight: (m,) their weights, which the certificate's `class_weight` multiplies.
            groups: (m,) their groups, if the shift has other groups than the classes.
            strict: whether to raise if the new model cannot be proven exact. Otherwise nothing more
                is deleted.
            allow_repeat: whether to count again a batch that has been taken in before.
            archive: all the earlier samples, the deleted ones included: (X, y) in memory or mapped,
                or the path of the run's data, or a list of that and each added batch. It is read
                only if neither the certificate nor the guard suffices. With one, wide rows are
                thinned too, although they have no guard: add this batch to your archive.

        Returns:
            A new `KeptSet`.

        Raises:
            UnprovenRefitError: if deleted samples may matter to the new model.
            InputError: for a new class, another width, or a repeated batch.
        """
        change = Change(batch_of(self, X, y, sample_weight, ids, groups), allow_repeat=allow_repeat)
        kept = self if share is None else replace(self, share=check_kept_share(share, "share"))
        device = announced_device(device_of(X), stacklevel=2)
        return update(kept, change, strict, given_archive(self, archive), device)

    def forget(
        self, ids: Iterable[object], *, strict: bool = True, archive: Any = None
    ) -> "KeptSet":
        """Erase samples for good: no later refit or batch brings them back.

        If all of them were removable, the certificate still holds, and otherwise it is renewed as
        by `extend`. The other samples keep their positions. An archive may lack the erased ones.

        Args:
            ids: their names or, if the kept set has none, their positions.
            strict: whether to raise if the new model cannot be proven exact.
            archive: as for `extend`. A sample that was merged into a mean needs one.

        Returns:
            A new `KeptSet`.

        Raises:
            UnprovenRefitError: if deleted samples may matter to the new model.
            InputError: for an unknown id.

        Examples:
            >>> from sklearn.datasets import make_blobs
            >>> X, y = make_blobs(400, centers=2, random_state=0)
            >>> kept = keep(screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2)), X, y)
            >>> kept.forget(kept.indices[:2], archive=(X, y)).model.assurance
            'checked'
        """
        change = Change(forget=list(dict.fromkeys(as_names(ids))))
        return update(self, change, strict, given_archive(self, archive))

    def relabel(
        self, labels: Mapping[Any, Any], *, strict: bool = True, archive: Any = None
    ) -> "KeptSet":
        """Correct some labels. A sample gets its new class's `class_weight`, if there is any.

        Args:
            labels: from names or, if the kept set has none, positions to known classes.
            strict: whether to raise if the new model cannot be proven exact.
            archive: as for `extend`, with the old labels or the new. A sample that was deleted or
                merged needs one.

        Returns:
            A new `KeptSet`.

        Raises:
            UnprovenRefitError: if deleted samples may matter to the new model.
            InputError: for an unknown id or class, or an id that is given two labels.
        """
        return update(
            self, Change(relabel=labels_by_id(labels)), strict, given_archive(self, archive)
        )

    def _ranges_for(self, X: Any, effort: float) -> ScoreRanges:
        """Remembered, so that a second batch of rows costs little."""
        place, known = announced_device(device_of(X), stacklevel=3), vars(self).get("_ranges")
        if known is None or (known.device, known.effort) != (place, effort):
            known = vars(self)["_ranges"] = ScoreRanges(self, effort, place)
        return known


def load_kept_set(path: PathLike) -> KeptSet:
    """Read a saved kept set onto the CPU.

    Args:
        path: the file.

    Returns:
        The `KeptSet`.

    Raises:
        CorruptFileError: if the file is cut short or altered.
        InputError: if it is missing, of another kind, or from a newer drss-dl.
    """
    tensors, fields = upgraded_kept_set(*FORMAT.read_with_version(path))
    values: dict[str, Any] = {name: tensors[name] for name in TENSORS if name in tensors}
    values |= {name: fields[name] for name in FIELDS} | {"followed": Followed(*fields["followed"])}
    values["roster"] = Roster.unpack(tensors, fields["roster"], tensors["indices"].numpy())
    values["embeddings"], means = compact(tensors["embeddings"]), Means.unpack(tensors)
    X = torch.cat([tensors["embeddings"].double(), *([means.rows] if means else [])])
    tensors["coef"] = unpack_models("coef", tensors, X)
    if "held_out.counts" in tensors:
        has_own = any(name.startswith("held_out.coef") for name in tensors)
        own = unpack_models("held_out.coef", tensors, X) if has_own else tensors["coef"].clone()
        tensors["held_out.coef"] = own
        values["held_out"] = HeldOut(*(tensors[f"held_out.{name}"] for name in HeldOut._fields))
    if "regions.centers" in tensors:
        values["region_map"] = RegionMap(*(tensors[f"regions.{n}"] for n in RegionMap._fields))
    shift = fields["shift"] and unpack_shift(tensors, fields["shift"])
    values |= {"shift": None} | {"lapsed_shift" if fields["has_lapsed"] else "shift": shift}
    return KeptSet(
        **values,
        means=means,
        model=Model.unpack(tensors, fields["model"]),
        guards=tuple(unpack_guard(tensors, f"guard{n}.") for n in range(fields["guards"])),
    )
