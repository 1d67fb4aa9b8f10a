"""The one way in which a kept set changes: docs/proofs/assurance.md."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError, UnprovenRefitError
from drss_dl._support.inputs import CPU, check_matrix, check_number, check_values, check_weights
from drss_dl._support.names import check_ids, known_targets
from drss_dl._support.precision import compact
from drss_dl._support.targets import require_classes
from drss_dl.keeping.archive import Verified, lacking, verified
from drss_dl.keeping.fitting import fit
from drss_dl.keeping.gathering import check_archive, gather
from drss_dl.keeping.kept_samples import PER_SAMPLE, Followed, Kept, KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.placing import placed_at, without_samples
from drss_dl.keeping.renewal import SEARCH, renewed
from drss_dl.keeping.thin import thinned
from drss_dl.keeping.traces import without_traces
from drss_dl.keeping.weights import group_names
from drss_dl.models.model import Model
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.amending import amended
from drss_dl.samples.archive import Archive
from drss_dl.samples.change import Change
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster, as_factors
from drss_dl.samples.samples import Part, Samples
from drss_dl.screening.problems import Method
from drss_dl.shifts import GroupShift, Shift, restrict

LOST = "a sample was corrected or forgotten after it had been deleted or merged"
Gather = Callable[[np.ndarray], Archive]  # from a flag for each row that is wanted


def update(
    kept: Kept,
    change: Change,
    strict: bool = True,
    archive: Gather | None = None,
    device: torch.device = CPU,
    method: Method = SEARCH,
) -> Kept:
    """Apply the change, certify again if that can be proven, and thin what has grown."""
    (later, read), renewal = _changed(kept, change, archive), None
    if later.shift is None and (change.add or change.relabel or change.forget):
        later = renewal.kept if (renewal := renewed(later, method, device)) else later
    model, task, found = fit(later, strict, device, read)
    later = replace(later, model=model, held_out=None if model.kernel else kept.held_out).on_cpu()
    if later.n_total == kept.n_total or model.assurance == "unproven" or model.kernel:
        return later
    return thinned(later, kept, task, found, archive is not None, renewal)


def proven(
    kept: Kept, change: Change, strict: bool, archive: Gather | None, device: torch.device = CPU
) -> Kept:
    """As `update`, with the archive as a last resort, so that a covered refit stays "certified"."""
    if archive is not None:
        with suppress(UnprovenRefitError):
            return update(kept, change, True, None, device)
    return update(kept, change, strict, archive, device)


def refitted(
    kept: KeptSamples, change: Change, strict: bool, archive: Gather | None, device: torch.device
) -> Model:
    """The model that `update` would give."""
    later, read = _changed(kept, change, archive)
    return fit(later, strict, device, read)[0]


def batch_of(
    kept: KeptSamples, X: Any, y: Any, weights: Any = None, ids: Any = None, groups: Any = None
) -> Samples:
    """From embeddings that were given in Python."""
    X, classes = check_matrix(kept.model.encoded(X), CPU), kept.model.classes
    if kept.model.target is None:
        labels = np.array(classes)[known_targets(y, classes).numpy()]
    else:
        labels = check_values(y, CPU).numpy()
    for name, values in (("labels", labels), ("groups", groups)):
        if values is not None and len(values) != len(X):
            raise InputError(f"The new samples have {len(X)} rows but {len(values)} {name}.")
    return Samples(
        Part(len(X)),
        labels,
        embeddings=X,
        ids=None if ids is None else check_ids(ids, len(X)),
        weights=None if weights is None else check_weights(weights, len(X), CPU).numpy(),
        groups=groups,
    )


def given_archive(kept: KeptSamples, archive: Any) -> Gather | None:
    """From what a user passes as `archive`."""
    named = check_archive(archive)
    return None if named is None else lambda wanted: gather(kept, named, wanted)


def roster_after(kept: KeptSamples, change: Change) -> Roster:
    batch, width = change.add, kept.embeddings.shape[1]
    if batch is not None and batch.embeddings.shape[1] != width:
        raise InputError(f"The new samples have {batch.embeddings.shape[1]} columns, not {width}.")
    is_gram = kept.model.kernel and kept.model.kernel.name == "precomputed"
    if is_gram and (batch is not None or change.forget or change.relabel):
        raise InputError(
            "A precomputed kernel cannot take new samples, forget or relabel. Screen it again."
        )
    roster = amended(kept.roster, change)
    if batch is None or kept.region_map is None:
        return roster
    regions = kept.region_map.locate(batch.embeddings.double())[0].numpy()
    return roster.with_values(slice(len(kept.roster), None), regions=regions)


def followed_after(kept: KeptSamples, change: Change) -> Followed:
    by_class, by_group, lam = kept.followed
    if change.class_factors:
        require_classes(kept.model.target, "class_factors")
    if change.class_factors is not None:
        by_class = as_factors(change.class_factors, kept.model.classes, "class")
    if change.group_factors is not None:
        by_group = as_factors(change.group_factors, group_names(kept), "group")
    if change.lam is not None:
        lam = check_number(change.lam, "lam", positive=True)
    return Followed(by_class or None, by_group or None, None if lam == kept.lam else lam)


def never_needed(kept: KeptSamples) -> Tensor:
    """(n_total,) the samples that the certificate found removable. None, once that has lapsed."""
    removable = torch.full([kept.n_total], kept.shift is not None, device=CPU)
    removable[kept.indices] &= False if kept.needed is None else ~kept.needed
    return removable if kept.means is None else removable & (kept.means.members == 0)


def _changed(
    kept: Kept, change: Change, archive: Gather | None
) -> tuple[Kept, Callable[[], Verified] | None]:
    """With its model as it was, and with what reads the archive if that is needed."""
    earlier, roster, n = kept.roster, roster_after(kept, change), len(kept.roster)
    if (roster.targets[roster.counted] >= len(kept.model.classes)).any():
        known_targets(roster.classes[len(kept.model.classes) :], kept.model.classes)  # raises

    @cache
    def read() -> Verified:
        assert archive is not None
        wanted = roster.is_live[:n] & (earlier.split == TRAIN)
        found = verified(kept, roster, archive(wanted))
        if count := lacking(found, wanted):
            raise InputError(f"The archive lacks {count:,} of the deleted samples.")
        return found

    gone = torch.from_numpy(earlier.positions(roster.forgotten[len(earlier.forgotten) :]))
    is_fixed = roster.is_live[:n] & (roster.codes(np.arange(n)) != earlier.codes(np.arange(n)))
    fixed = torch.from_numpy(earlier.positions(np.flatnonzero(is_fixed)))
    later = replace(kept, roster=roster, followed=followed_after(kept, change))
    if len(fixed) or later.n_total > kept.n_total or not never_needed(kept)[gone].all():
        means, lapsed = kept.means and kept.means.extended(later.n_total), shift_to_renew(kept)
        later = replace(later, shift=None, needed=None, means=means, lapsed_shift=lapsed)
    if later.lapsed_shift is not None:
        later = replace(later, lapsed_shift=without_samples(later.lapsed_shift, roster))
    touched, absent = torch.cat([gone, fixed]), fixed[~torch.isin(fixed, kept.indices)]
    if not (len(roster.forgotten) > len(earlier.forgotten) or len(fixed) or change.add):
        return later, archive and read
    in_means = kept.means is not None and bool(kept.means.members[touched].any())
    joining = (
        [] if change.add is None else [Archive(np.arange(n, len(roster)), change.add.embeddings)]
    )
    if (len(absent) or in_means) and archive is None:
        later = replace(later, unguarded=LOST)
    elif len(absent) or in_means:
        found, complete = read()
        later = replace(later, roster=complete)
        joining.append(found.only(np.isin(found.rows, roster.counted[absent.numpy()])).in_memory())
    if in_means:
        later = replace(later, means=_means_without(later, touched, archive and read().archive))
    later = _counted_anew(_with_rows(later, joining), kept)
    return without_traces(later, kept), archive and read


def shift_to_renew(kept: KeptSamples) -> Shift | None:
    """None if the roster does not know the groups that the shift has."""
    if (shift := kept.shift) is None:
        return kept.lapsed_shift
    own = without_samples(shift, kept.roster)
    if isinstance(shift, GroupShift) and own is not None:
        placed = placed_at(kept, own, kept.indices)
        names = [
            np.array(s.labels, str)[s.group] for s in (shift, placed) if isinstance(s, GroupShift)
        ]
        return own if len(names) == 2 and np.array_equal(*names) else None
    return own


def _with_rows(kept: Kept, joining: list[Archive]) -> Kept:
    """With these samples, without the forgotten ones, and under the roster's labels."""
    roster, own = kept.roster, Archive(kept.rows, kept.embeddings)
    held = Archive.joined([own, *joining]).among(roster.is_live & (roster.split == TRAIN))
    if not len(held):
        raise InputError("A kept set needs at least one real sample. Screen the data again.")
    indices, stay = (
        torch.from_numpy(roster.positions(held.rows)),
        torch.from_numpy(roster.is_live[own.rows]),
    )
    is_old = torch.isin(indices, kept.indices)

    def carried(values: Tensor, fill: Tensor) -> Tensor:
        return fill.masked_scatter(is_old, values[stay].to(fill))

    nominal, rest = roster.nominal()[indices], stay.nonzero()[:, 0]
    values = (
        compact(held.X),
        torch.from_numpy(roster.targets[held.rows]).long(),
        indices,
        nominal if kept.shift is None else kept.nominal_weights[rest],
        carried(kept.reserved, indices < 0),
        carried(kept.stands_for, torch.ones_like(nominal)),
    )
    return replace(
        kept,
        **dict(zip(PER_SAMPLE, values, strict=True)),  # type: ignore[arg-type]
        embedding_digest="",
        needed=None if kept.needed is None else kept.needed[rest],
        shift=kept.shift and restrict(kept.shift, kept.nominal_weights.double(), rest),
    )


def _means_without(kept: KeptSamples, touched: Tensor, archive: Archive | None) -> Means | None:
    """Only an archive can take samples out of a mean. Without one they just stop being members."""
    assert kept.means is not None
    members, nominal = (
        own.index_fill(0, touched, 0) for own in (kept.means.members, kept.means.nominal)
    )
    means = replace(kept.means, members=members, nominal=nominal)
    if not len(means.positions):
        return None
    if archive is None:
        return means
    sets, rows = members.long() - 1, kept.roster.counted[means.positions.numpy()]
    batches = StoredRows.of(archive.X).subset(archive.rows.searchsorted(rows)).batches("Merging")
    return Means.of(
        (batch for _, batch in batches),
        sets,
        means.set_targets[sets],
        nominal,
        means.set_groups[sets],
    )


def _counted_anew(kept: Kept, earlier: KeptSamples) -> Kept:
    """The totals of the classes and of the regions, which estimated factors are relative to."""

    def moved(totals: Tensor, column: str) -> Tensor:
        for sign, roster in ((-1, earlier.roster), (1, kept.roster)):
            places, weights = roster.column(column)[roster.counted], roster.nominal()
            is_known = torch.from_numpy(places != UNKNOWN) & ~weights.isnan()
            is_known[: earlier.n_total] &= torch.from_numpy(
                earlier.roster.column(column)[earlier.roster.counted] != UNKNOWN
            )
            totals = totals.index_add(
                0, torch.from_numpy(places).long()[is_known], sign * weights[is_known]
            )
        return totals.where(totals > 1e-9 * totals.max(), 0)

    regions, classes = kept.region_map, kept.class_weights
    return replace(
        kept,
        class_weights=None if classes is None else moved(classes, "targets"),
        region_map=regions and regions._replace(weights=moved(regions.weights, "regions")),
    )
