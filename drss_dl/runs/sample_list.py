"""samples.csv: the verdict on each sample."""

from pathlib import Path
from typing import Any

import numpy as np

from drss_dl.formats.spreadsheet import write_csv
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import never_needed
from drss_dl.samples.roster import TRAIN, UNKNOWN
from drss_dl.samples.splits import Split
from drss_dl.screening.certificate import Certificate


def write_samples(path: Path, kept: KeptSet, certificate: Certificate | None = None) -> None:
    """The training samples come first, in the kept set's order."""
    roster = kept.roster
    rows = np.flatnonzero(roster.is_live)
    rows = rows[roster.split[rows].argsort(kind="stable")]
    positions, held_out = roster.positions(rows), int((roster.split[rows] != TRAIN).sum())

    def listed(values: Any, if_held_out: object) -> list[Any]:
        return [*np.asarray(values)[positions].tolist(), *[if_held_out] * held_out]

    stays, weights = np.zeros(kept.n_total, dtype=bool), np.full(kept.n_total, "", dtype=object)
    stays[kept.indices], weights[kept.indices] = True, kept.training_weights.tolist()
    columns: dict[str, Any] = {
        "id": roster.ids(rows),
        **(
            {} if roster.lines is None else {"line": [n or "" for n in roster.lines[rows].tolist()]}
        ),
        "label": [
            "" if own == UNKNOWN else roster.classes[own] for own in roster.targets[rows].tolist()
        ]
        if roster.values is None
        else roster.labels(rows).tolist(),
        "margin": listed(certificate.margins.cpu() if certificate else [""] * kept.n_total, ""),
        "removable": listed(never_needed(kept), False),
        "keep": listed(stays, True),
        "training_weight": listed(weights, ""),
        "split": np.array(Split._fields)[roster.split[rows]].tolist(),
        "merged": listed(kept.means.members > 0 if kept.means else stays & False, False),
    }
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
