"""What could still show a forgotten sample once its row is gone: a centre, a word or a name."""

from dataclasses import replace

import numpy as np
import torch

from drss_dl.keeping.kept_samples import Followed, Kept, KeptSamples
from drss_dl.models.model import Model
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import UNKNOWN, Roster, present
from drss_dl.shifts import GroupShift, RegionShift
from drss_dl.shifts.regions import RegionMap

FEW = 10  # samples, whose mean says too much about each of them
NOWHERE = 1e15  # a centre that no sample is nearest to


def without_traces(kept: Kept, earlier: KeptSamples) -> Kept:
    """For a kept set with no archive, so that only its own rows are known."""
    roster = kept.roster
    if len(roster.forgotten) == len(earlier.roster.forgotten):
        return kept
    known = Archive.joined(
        [Archive(earlier.rows, earlier.embeddings), Archive(kept.rows, kept.embeddings)]
    )
    regions, shift = (
        kept.region_map and moved_centers(kept.region_map, earlier.roster, roster, known),
        kept.shift,
    )
    if isinstance(shift, RegionShift) and regions is not None:
        shift = shift.from_state(shift.state() | regions._asdict())
    elif type(shift) is GroupShift and roster.groups is not None:
        names = dict(zip(earlier.roster.group_names, roster.group_names, strict=False))
        shift = shift.from_state(
            shift.state() | {"labels": [names.get(n, n) for n in shift.labels]}
        )
    model = hidden_words(kept.model, earlier.roster, roster, known)
    return replace(
        kept, region_map=regions, shift=shift, model=model, followed=still_named(kept, roster)
    )


def still_named(kept: KeptSamples, roster: Roster) -> Followed:
    """Without the factors of the classes and the groups that are no more."""
    by_class, by_group, lam = kept.followed
    if by_group and roster.groups is not None and kept.region_map is None:
        by_group = list(present(by_group, roster.group_names).items())
    return Followed(by_class and list(present(by_class, roster.classes).items()), by_group, lam)


def moved_centers(regions: RegionMap, earlier: Roster, roster: Roster, known: Archive) -> RegionMap:
    """A small region that has lost a sample is centred on those that it still has."""
    count, places = len(regions.centers), roster.column("regions")
    gone = roster.forgotten[len(earlier.forgotten) :]
    lost = earlier.column("regions")[earlier.counted[earlier.positions(gone)]]
    sizes, centers = (
        np.bincount(places[places != UNKNOWN], minlength=count),
        regions.centers.clone(),
    )
    for region in range(count) if UNKNOWN in lost else set(lost.tolist()):
        if sizes[region] < FEW:
            own = known.among((places == region) & roster.is_live)
            centers[region] = own.X[:].double().mean(0) if len(own) else NOWHERE
    return regions._replace(centers=centers)


def hidden_words(model: Model, earlier: Roster, roster: Roster, known: Archive) -> Model:
    """A table's word that only forgotten samples may have had is replaced by its hash."""
    has_head = model.encoder is not None and model.encoder.head_weight is not None
    if not (model.columns and model.columns.categories) or has_head:
        return model

    def used(rows: np.ndarray) -> np.ndarray:
        found = torch.zeros(known.X.shape[1], dtype=torch.bool, device="cpu")
        own = known.only(np.isin(known.rows, rows))
        for _, batch in StoredRows.of(own.X).batches("Words") if len(own) else ():
            found |= batch.any(0)
        return found.numpy()

    gone = roster.forgotten[len(earlier.forgotten) :]
    is_theirs = used(gone) | (not np.isin(gone, known.rows).all())
    columns = model.columns.hiding(is_theirs & ~used(np.flatnonzero(roster.is_live)))
    return replace(
        model, columns=columns, feature_names=model.feature_names and tuple(columns.feature_names)
    )
