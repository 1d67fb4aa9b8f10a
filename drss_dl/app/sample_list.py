"""samples.csv: the verdict on each sample."""

from pathlib import Path
from typing import Any

import numpy as np

from drss_dl.app.spreadsheet import write_csv
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.revise import never_needed
from drss_dl.screening.certificate import Certificate
from drss_dl.sources.roster import Roster
from drss_dl.sources.splits import Split


def write_samples(
    path: Path, roster: Roster, kept: KeptSet, certificate: Certificate | None = None
) -> None:
    """The training samples come first, in the kept set's order."""
    rows = np.concatenate(roster.splits)

    def listed(values: Any, if_held_out: object) -> list[Any]:
        every = np.append(np.asarray(values).astype(object), np.array([if_held_out], dtype=object))
        return list(every[roster.positions[rows]].tolist())  # `HELD_OUT` picks the last

    stays, weights = np.zeros(kept.n_total, dtype=bool), np.full(kept.n_total, "", dtype=object)
    stays[kept.indices], weights[kept.indices] = True, kept.training_weights.tolist()
    columns: dict[str, Any] = {
        "id": [roster.ids[row] for row in rows],
        **(
            {} if roster.lines is None else {"line": [n or "" for n in roster.lines[rows].tolist()]}
        ),
        "label": roster.labels[rows].tolist(),
        "margin": listed(certificate.margins.cpu() if certificate else [""] * kept.n_total, ""),
        "removable": listed(never_needed(kept), False),
        "keep": listed(stays, True),
        "training_weight": listed(weights, ""),
        "split": np.array(Split._fields)[roster.split[rows]].tolist(),
        "merged": listed(kept.means.members > 0 if kept.means else stays & False, False),
    }
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
