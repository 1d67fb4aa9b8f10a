"""Checking an archive against a kept set, before any of its rows is used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_values, check_weights
from drss_dl._support.names import known_targets
from drss_dl._support.targets import value_codes
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.rows.copies import checksums
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster


class Verified(NamedTuple):
    archive: Archive  # of the earlier samples that have not been forgotten
    roster: Roster  # after the change, with what only the archive could tell


def verified(kept: KeptSamples, later: Roster, archive: Archive) -> Verified:
    """`later` is the roster after a change. The archive may have the old labels or the new."""
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError("A precomputed kernel cannot use an archive. Fit on all of it instead.")
    archive = archive.only(archive.rows < len(kept.roster))
    if len(archive) and archive.X.shape[1] != kept.embeddings.shape[1]:
        raise InputError(
            f"The archive has {archive.X.shape[1]} columns, and the kept set has "
            f"{kept.embeddings.shape[1]}. It is of other data, or of another encoder or head."
        )
    targets = _first_targets(kept, later, archive)
    live = later.is_live[archive.rows]
    later = _completed(kept, later, archive := archive.only(live), targets[live])
    held = Archive(kept.rows, kept.embeddings).among(later.is_live)
    return Verified(Archive.joined([archive, held]), later)


def lacking(verified: Verified, wanted: np.ndarray) -> int:
    """How many of the wanted rows it does not hold."""
    return int(wanted.sum() - wanted[verified.archive.rows].sum())


def _first_targets(kept: KeptSamples, later: Roster, archive: Archive) -> np.ndarray:
    """The classes that its rows had before the change. It raises unless they are those rows."""
    roster, rows = kept.roster, archive.rows
    if not len(rows):
        return roster.targets[rows]
    X, targets, marks = StoredRows.of(archive.X), roster.targets[rows], roster.marks[rows]
    given, codes = targets, roster.codes(rows)
    if archive.labels is not None and roster.values is not None:
        codes = value_codes(check_values(archive.labels, CPU)).numpy()
    elif archive.labels is not None:
        given = codes = known_targets(archive.labels, later.classes).numpy()
    vouched = np.zeros(len(rows), bool) if archive.vouched is None else archive.vouched
    live, is_sure, start = later.is_live[rows], np.zeros(len(rows), bool), 0
    for number, span in enumerate(roster.spans):
        own, start = roster.counted[start : start + span.size], start + span.size
        places = np.flatnonzero(np.isin(rows, own))
        if not (live & ~vouched)[places].any():
            continue
        if not span.fingerprint:
            raise InputError(
                "This kept set took in batches before their fingerprints were stored, so no "
                "archive can be checked against it. Screen all the samples again."
            )
        is_whole = len(places) == span.size
        if (
            is_whole
            and X.subset(places).fingerprint(torch.from_numpy(codes[places])) == span.fingerprint
        ):
            is_sure[places] = True
        elif not marks[places].any() or (
            is_whole and (live & ~later.corrected[rows])[places].all()
        ):
            raise _other_data(f"added batch number {number}" if number else "the certified data")
    first, is_free = np.where(targets == UNKNOWN, given, targets), later.corrected[rows]
    if len(places := np.flatnonzero(live & ~vouched & ~is_sure & (marks != 0))):
        marked = marks[places] - checksums(
            batch for _, batch in X.subset(places).batches("Checking")
        )
        is_class = (marked >= 0) & (marked < len(roster.classes)) & (targets[places] == UNKNOWN)
        if not ((marked == first[places]) | (is_free[places] & is_class)).all():
            raise _other_data("the certified data")
        first[places] = marked
    is_other = given != first if roster.values is None else codes != roster.codes(rows)
    if (is_other & live & ~is_free).any():
        raise InputError("The archive's labels are not those of the kept set.")
    is_kept = np.isin(rows, kept.rows) & live & ~is_sure
    if is_kept.any():  # rows that were embedded again may differ by rounding
        among_kept = torch.from_numpy(kept.rows.searchsorted(rows[is_kept]))
        again = X[np.flatnonzero(is_kept)].double()
        kept.verify(kept.embeddings.double().index_put((among_kept,), again))
    return first


def _other_data(what: str) -> InputError:
    return InputError(
        f"The archive is not {what}: its rows do not match the fingerprint. It needs the same "
        "values and labels, in the same order, and from the same encoder and head."
    )


def _completed(kept: KeptSamples, roster: Roster, archive: Archive, first: np.ndarray) -> Roster:
    """Earlier versions did not store every deleted sample's class, region and weight."""
    rows, trained = archive.rows, roster.split[archive.rows] == TRAIN
    if (unknown := roster.targets[rows] == UNKNOWN).any():
        roster = roster.with_values(rows[unknown], targets=first[unknown])
    if kept.region_map and (unknown := trained & (roster.column("regions")[rows] == UNKNOWN)).any():
        regions = kept.region_map.locate(archive.only(unknown).X)[0].cpu().numpy()
        roster = roster.with_values(rows[unknown], regions=regions)
    if roster.weights is None or not np.isnan(weights := roster.weights[rows]).any():
        return roster
    spans = np.cumsum([span.size for span in roster.spans]).searchsorted(
        roster.counted.searchsorted(rows), "right"
    )
    for number, span in enumerate(roster.spans):
        if span.weights is not None:
            own = np.isnan(weights) & (spans == number)
            weights[own] = np.array(span.weights)[first[own]]
    if archive.weights is not None:
        given, known = check_weights(archive.weights, len(rows), CPU).numpy(), ~np.isnan(weights)
        if not np.allclose(given[known & trained], weights[known & trained], atol=0):
            raise InputError("The archive's weights are not those that were certified.")
        weights = np.where(known, weights, given)
    return replace(roster.with_values(rows, weights=weights))
