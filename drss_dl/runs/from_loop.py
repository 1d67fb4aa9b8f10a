"""A whole run from the embeddings of a user's own network, which are certified already."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import CPU
from drss_dl._support.names import known_targets
from drss_dl.formats.tables.schema import Layout
from drss_dl.keeping.keep import certified_samples, roster_of
from drss_dl.models.intake import Intake
from drss_dl.rows.copies import first_equal_rows, row_hashes
from drss_dl.runs.defaults import composed
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.publishing import Destination
from drss_dl.runs.screening import Screening
from drss_dl.runs.settings import Settings
from drss_dl.runs.training import write_run
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.amending import appended
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import VALIDATION
from drss_dl.samples.samples import Part, Samples
from drss_dl.screening.certificate import Certificate

LAYOUT = Layout(id="id", weight="weight", group="group")  # of the embeddings that come later


def write_loop_run(
    certificate: Certificate,
    embedded: tuple[Tensor, Any],
    held_out: tuple[Tensor, Any] | None,
    ids: Sequence[object] | None,
    given: Mapping[str, Any],
    folder: RunFolder,
    draft: str,
) -> None:
    """`given` has settings of `train`. An earlier run with the same `draft` is simply replaced."""
    certificate, X = certificate.to(CPU), embedded[0].detach().to(CPU)
    X = X if X.dtype == torch.float64 else X.float()
    roster = roster_of(certified_samples(certificate, X, embedded[1]), ids)
    every = X
    if held_out is not None:
        count, labels = len(held_out[0]), held_out[1]
        if not certificate.target:
            labels = np.array(roster.classes)[known_targets(labels, roster.classes).numpy()]
        names = None if ids is None else [f"validation/{row}" for row in range(count)]
        own = Samples(Part(count), labels, ids=names, splits=np.full(count, VALIDATION))
        roster, every = appended(roster, own), torch.cat([X, held_out[0].detach().to(X)])
    keys, sizes = row_hashes([every]).view(np.int64), every[0].nbytes
    roster = roster.with_values(slice(None), keys=keys, sizes=sizes)
    terms = {
        "loss": certificate.loss,
        "rule": certificate.rule,
        "lam": certificate.lam,
        "head": {"dim": None},
    } | ({"epsilon": certificate.target} if certificate.target else {})
    values = composed(
        "embeddings", {**terms, **given, "shift": certificate.shift, "report": {"scales": []}}
    )
    settings = Settings.of(
        values | {"S": certificate.shift.radius, "device": "cpu"}, data=folder.path
    )
    archive = Archive(np.arange(len(roster)), every)
    data = TrainingData.of(
        roster,
        archive,
        len(roster.classes),
        certificate.nominal_weights.double(),
        copies=first_equal_rows(every, keys),
    )
    run = Screening(
        roster,
        Intake(roster.classes, replace(LAYOUT, numeric=settings.is_regression).pack()),
        data,
        every,
        certificate,
        X,
        about={"data": "the embeddings of your model"},
    )
    write_run(run, settings, Destination(folder, draft, over_draft=True), is_seen=True)
