"""A kept set before version 5, which spread what a roster knows over a dozen fields."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.palette import pack_column
from drss_dl.migrations.model import VERSION, upgraded_model, upgraded_part
from drss_dl.rows.copies import checksums
from drss_dl.samples.hashes import id_hashes
from drss_dl.samples.roster import UNKNOWN, Roster, Span
from drss_dl.samples.samples import Part

Tensors = dict[str, Tensor]
DEFAULTS: dict[str, Any] = {  # what a field meant before it was stored
    "guards": 0,
    "unguarded": "it was made before guards were stored",
    "heaviest_removed": 1.0,
    "share": 0.0,
    "headroom": 0.0,
    "reach": None,
    "has_lapsed": False,
    "reserve": 0.0,
    "seed": 0,
    "origin": None,
    "merge": False,
    "batches": [],
    "ledger": [],
    "source": None,
    "followed": [None, None, None],
}


def upgraded_kept_set(
    tensors: Tensors, fields: dict[str, Any], version: int
) -> tuple[Tensors, dict[str, Any]]:
    if version >= VERSION:
        return tensors, fields
    fields, indices = DEFAULTS | fields, tensors["indices"]
    plain = {"reserved": indices < 0, "stands_for": torch.ones_like(indices).double()}
    tensors = plain | ({"needed": indices >= 0} if fields["shift"] else {}) | tensors
    tensors |= {
        f"guard{n}.side": tensors.get(f"guard{n}.side", indices.new_tensor(1))
        for n in range(fields["guards"])
    }
    roster = _with_ids(
        _with_weights(_with_labels(_blank(tensors, fields), tensors, fields), tensors, fields),
        tensors,
        fields,
    )
    if "means.members" in tensors:
        nominal = np.where(tensors["means.members"].numpy() > 0, roster.column("weights"), 0)
        tensors |= pack_column("means.nominal", nominal)
    gone = tensors["forgotten"].numpy() if "forgotten" in tensors else np.zeros(0, int)
    columns, stored = roster.without(gone).pack(indices.numpy())
    return tensors | columns, fields | {
        "roster": stored,
        "model": upgraded_model(fields["model"], version),
    }


def drawn_part(record: dict[str, Any], count: int) -> Part:
    """Of a run whose rows stand in the order of its splits, the training ones first."""
    return upgraded_part(record, count)._replace(
        drawn={key: record[key] for key in ("split", "seed", "rows")}
    )


def _blank(tensors: Tensors, fields: dict[str, Any]) -> Roster:
    n, ledger = fields["n_total"], fields["ledger"]
    spans = [Span(*entry) for entry in ledger] or [
        Span(n, fields["fingerprint"] if fields["shift"] else "")
    ]
    digests = [""] * (len(spans) - len(fields["batches"])) + fields["batches"]
    parts = [
        Part(span.size, digest=own) for span, own in zip(spans, digests[-len(spans) :], strict=True)
    ]
    parts[:0] = [Part(0, digest=own) for own in digests[: -len(spans)]]
    if fields["source"]:
        parts[0] = drawn_part(fields["source"], parts[0].count)
    elif not parts[0].digest:
        parts[0] = parts[0]._replace(sha256=fields["fingerprint"])
    return replace(Roster.blank(tuple(fields["model"]["classes"]), n), spans=spans, parts=parts)


def _with_labels(roster: Roster, tensors: Tensors, fields: dict[str, Any]) -> Roster:
    """The classes, marks and groups, as far as they are known."""
    kept, shift, start = tensors["indices"].numpy(), fields["shift"] or {}, 0
    for number, span in enumerate(roster.spans):
        if (marks := tensors.get(f"ledger{number}.marks")) is not None:
            roster = roster.with_values(slice(start, start + span.size), marks=marks.numpy())
        start += span.size
    roster = roster.with_values(kept, targets=tensors["targets"].numpy())
    if "corrected" in tensors:  # whose marks are for their first labels
        rows, targets = tensors["corrected"].numpy()
        roster = roster.with_values(rows, targets=targets, corrected=True, marks=0)
    if roster.marks.any():
        roster = roster.with_values(
            kept, marks=checksums([tensors["embeddings"]]) + roster.targets[kept]
        )
    groups = np.full(len(roster), UNKNOWN)
    if "shift.group" in tensors:
        groups[kept] = tensors["shift.group"].numpy()
    if "means.members" in tensors:
        merged, sets = (
            np.flatnonzero(members := tensors["means.members"].numpy()),
            members[members > 0].astype(int) - 1,
        )
        roster = roster.with_values(merged, targets=tensors["means.set_targets"].numpy()[sets])
        groups[merged] = tensors["means.set_groups"].numpy()[sets]
    if "regions.centers" in tensors:
        return roster.with_values(slice(None), regions=groups)
    if "shift.group" not in tensors:
        return roster
    if (listed := tensors.get("ledger0.groups")) is not None:
        groups[: len(listed)] = listed.numpy()
    names, known = tuple(shift["labels"]), roster.targets != UNKNOWN
    if names == roster.classes and (groups == roster.targets)[known].all():
        return roster  # the groups are the classes
    return replace(roster.with_values(slice(None), groups=groups), group_names=names)


def _with_weights(roster: Roster, tensors: Tensors, fields: dict[str, Any]) -> Roster:
    weights, spans, start = np.full(len(roster), np.nan), list(roster.spans), 0
    for number, span in enumerate(spans):
        own, start = slice(start, start + span.size), start + span.size
        if (stored := tensors.get(f"ledger{number}.weights")) is None:
            continue
        if stored.ndim == 1 or len(stored.unique()) == 1:
            weights[own] = stored.numpy() if stored.ndim == 1 else stored[0, 0].item()
        else:  # one for each class
            spans[number] = span._replace(weights=stored[0].tolist())
            weights[own] = np.append(stored[0].numpy(), np.nan)[
                np.minimum(roster.targets[own], len(stored[0]))
            ]
    weights[tensors["indices"].numpy()], heaviest = (
        tensors["nominal_weights"].numpy(),
        fields["heaviest_removed"],
    )
    # No deleted sample is heavier, so they all weigh this much if their total says so.
    total = np.nansum(weights) + heaviest * np.isnan(weights).sum()
    if "class_weights" in tensors and np.isclose(
        tensors["class_weights"].sum().item(), total, 1e-12, 0
    ):
        weights[np.isnan(weights)] = heaviest
    return replace(roster, weights=weights, spans=spans, heaviest_unknown=heaviest)


def _with_ids(roster: Roster, tensors: Tensors, fields: dict[str, Any]) -> Roster:
    if not (names := fields["ids"]):
        return roster
    kept, hashes = tensors["indices"].numpy(), tensors["removed_id_hashes"].numpy()
    roster = roster.with_values(kept, id_hashes=id_hashes(names), names=names)
    if hashes.dtype != np.int64 and not fields["shift"]:  # they are then in no order
        return replace(roster, strays=hashes.tolist())
    values, places, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    absent = np.setdiff1d(np.arange(len(roster)), kept)
    roster = roster.with_values(absent, id_hashes=np.where(counts[places] > 1, 0, hashes))
    return replace(roster, strays=[own for own in values[counts > 1].tolist() if own])
