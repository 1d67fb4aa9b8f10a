"""The certificate of a kept set whose deleted samples are not at hand."""

import math
from dataclasses import replace

import numpy as np
import torch

from drss_dl._support.inputs import CPU
from drss_dl.keeping.fitting import fit
from drss_dl.keeping.kept_samples import Followed, KeptSamples
from drss_dl.keeping.placing import placed_at
from drss_dl.keeping.update import never_needed, shift_to_renew
from drss_dl.screening.certificate import Certificate, marks_fingerprint


def certificate_of(kept: KeptSamples) -> Certificate | None:
    """Of the training samples that are not forgotten. None unless it has a shift for them all."""
    roster = kept.roster
    live = torch.from_numpy(np.flatnonzero(roster.is_live[roster.counted]))
    if kept.shift is None or kept.model.kernel or (own := shift_to_renew(kept)) is None:
        return None
    nominal = roster.nominal().index_put((kept.indices,), kept.nominal_weights.double())
    if kept.means is not None:
        nominal[kept.means.positions] = kept.merged_nominal
    if (shift := placed_at(kept, own, live)) is None or nominal.isnan().any():
        return None
    overrides = roster.with_values(roster.counted, overrides=nominal.numpy())
    model, _, found = fit(replace(kept, roster=overrides, followed=Followed()), False, CPU)
    margins = torch.full_like(nominal, torch.nan)
    margins[kept.indices] = found.margins[0].amin(0)[: len(kept)]
    removable, rows, values = never_needed(kept)[live], roster.counted[live.numpy()], roster.values
    return Certificate(
        removable=removable,
        proven_by={"renewal": int(removable.sum())},
        critical_radius=removable.double() * math.nextafter(shift.radius, math.inf),
        margins=margins[live],
        nominal_weights=nominal[live],
        coef=model.coef,
        intercept=model.intercept,
        lam=kept.lam,
        loss=kept.loss,
        kernel=None,
        multi_class=model.multi_class,
        shift=shift,
        rule="best",
        classes=model.classes,
        fingerprint=marks_fingerprint(roster.marks[rows], None if values is None else values[rows]),
        target=model.target,
        paper_rate=0.0,
        gap=found.gap.max().item(),
        origin=kept.origin and kept.origin | {"samples": None},
    )
