"""The list of a run's samples, and its archive, as releases before 0.5 stored them."""

import csv
from dataclasses import fields as fields_of
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from drss_dl._support.errors import CorruptFileError
from drss_dl._support.precision import compact
from drss_dl.formats.spreadsheet import from_text
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.split_names import split_named
from drss_dl.migrations.kept_set import drawn_part
from drss_dl.migrations.model import RETIRED, upgraded_part
from drss_dl.samples.amending import appended
from drss_dl.samples.archive import Archive
from drss_dl.samples.hashes import content_keys, id_hashes
from drss_dl.samples.roster import GONE, TRAIN, UNKNOWN, Roster
from drss_dl.samples.samples import Part, Samples

Tensors = dict[str, Tensor]
SOURCE_KEYS = ("sha256", "split", "seed", "rows", "fingerprint")
HELD_OUT = -1


def upgraded_archive(
    tensors: Tensors, fields: dict[str, Any], roster: Roster, count: int
) -> Archive:
    """Its rows are the run's. A kept set alone knows only the `count` training ones, in order."""
    archive = Archive(tensors["embedded"].numpy(), compact(tensors["embeddings"]))
    if roster.parts[0].kind and not roster.parts[0].drawn:
        return archive
    serials, labels = (
        tensors["serials"].numpy(),
        np.array(fields["labels"])[tensors["labels"].numpy()],
    )
    trained = (tensors["positions"].numpy() != HELD_OUT) & np.isin(serials, archive.rows)
    X = archive.X[archive.rows.searchsorted(serials[trained])]
    return Archive.of_positions(roster, count, X, labels[trained])


def is_roster_of(fields: dict[str, Any], roster: Roster, fingerprint: str) -> bool:
    """A roster of version 1 names its kept set's fingerprint, batches and forgotten samples."""
    batches = [part.digest for part in roster.parts if part.digest]
    return bool(
        fields["settings"].get("kept", [])[:-1] == [fingerprint, *batches, len(roster.forgotten)]
    )


def upgraded_roster(tensors: Tensors, fields: dict[str, Any], kept: Roster) -> Roster:
    """From a roster of version 1, and that of its kept set, which has a row for each position."""
    parts = [upgraded_part(record, record["count"]) for record in fields["parts"]]
    digests = [part.digest for part in kept.parts if part.digest]
    for number, digest in enumerate(reversed(digests), 1):
        parts[-number] = parts[-number]._replace(digest=digest)
    own = {name: values.numpy() for name, values in tensors.items() if name != "embeddings"}
    rows, positions, n = own["serials"], own["positions"], sum(part.count for part in parts)
    labels, others = fields["labels"], [c for c in fields["labels"] if c not in kept.classes]
    classes = (*kept.classes, *others)
    values: dict[str, Any] = {
        name: own[name]
        for name in ("split", "sizes", "corrected", "weights", "lines", "groups")
        if name in own
    }
    values["targets"] = np.array([classes.index(label) for label in labels])[own["labels"]]
    values["released"] = positions != HELD_OUT
    if "keys" in own:
        values["keys"] = content_keys(map(bytes, own["keys"]))
    if (names := fields["ids"]) and names != list(map(str, rows.tolist())):
        values |= {"id_hashes": id_hashes(names), "names": names}
    roster = (
        Roster.blank(classes, n).with_values(slice(None), split=GONE).with_values(rows, **values)
    )
    counted = np.full(len(kept), UNKNOWN)
    counted[positions[positions != HELD_OUT]] = rows[positions != HELD_OUT]
    gone = np.setdiff1d(np.arange(n), rows)
    for position in np.flatnonzero(counted == UNKNOWN).tolist():  # any empty row between will do
        counted[position] = gone[
            gone.searchsorted(counted[position - 1] if position else -1, "right")
        ]
    regions = {} if kept.regions is None else {"regions": kept.regions}
    roster = roster.with_values(counted, split=TRAIN, marks=kept.marks, **regions)
    order = np.append(np.setdiff1d(gone, counted), counted[kept.forgotten])
    roster = replace(
        roster,
        parts=parts,
        spans=kept.spans,
        forgotten=order,
        group_names=tuple(fields.get("groups", ())),
    )
    by_class, by_group = (fields["settings"].get(f"{kind}_weight") for kind in ("class", "group"))
    numbered = (fields["parts"][0].get("layout", {}).get("trained") or {}).get("class_names", ())
    return roster.weighted(by_class, by_group, numbered)


def is_summary_of(summary: dict[str, Any], fingerprint: str) -> bool:
    """Whether a release before 0.4 wrote it, for this kept set. A damaged one counts too."""
    if (source := summary.get("source")) is None or "has_shards" in summary:
        return False
    return not isinstance(source, dict) or source.get("fingerprint", fingerprint) == fingerprint


def roster_from_lists(roster: Roster, summary: dict[str, Any], path: Path, listed: Path) -> Roster:
    """For a run that has only its summary, at `path`, and the samples.csv that is `listed`."""
    if not _is_whole(record := summary["source"]):
        raise CorruptFileError(f"{path} is damaged: it does not describe a source of data.")
    roster = replace(roster, parts=[drawn_part(record, roster.parts[0].count), *roster.parts[1:]])
    if (
        len(roster.parts) > 1
        or len(roster.forgotten)
        or roster.corrected.any()
        or not listed.is_file()
    ):
        return roster
    with listed.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if sum(row.get("split", "train") == "train" for row in rows) != len(roster):
        raise CorruptFileError(f"{listed} does not list {len(roster):,} training samples.")
    ids, labels = ([from_text(row[name]) for row in rows] for name in ("id", "label"))
    splits = np.array([split_named(row.get("split", "train")) for row in rows])
    is_numbered = ids == list(map(str, range(len(ids))))
    whole = Samples(
        Part(len(rows)), np.array(labels), ids=None if is_numbered else ids, splits=splits
    )
    later = appended(Roster.blank(roster.classes), whole)
    own = {
        name: values
        for name in ("marks", "weights", "groups", "regions")
        if (values := getattr(roster, name)) is not None
    }
    later = later.with_values(slice(len(roster)), **own, released=True)
    for span in roster.spans:  # the classes now tell the weights that are stored by class
        if span.weights:
            later = later.with_values(
                later.counted, weights=np.array(span.weights)[later.targets[later.counted]]
            )
    same = {name: getattr(roster, name) for name in ("spans", "group_names", "heaviest_unknown")}
    return replace(later, parts=[roster.parts[0]._replace(count=len(rows))], **same)


def _is_whole(source: Any) -> bool:
    if not isinstance(source, dict) or not set(SOURCE_KEYS) <= set(source):
        return False
    if isinstance(images := source.get("images"), dict):
        return "_target_" in images
    layout, known = source.get("layout"), {*RETIRED, *(field.name for field in fields_of(Layout))}
    return isinstance(source.get("path"), str) and isinstance(layout, dict) and set(layout) <= known
