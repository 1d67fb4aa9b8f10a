"""Forgetting samples of a kept set, and correcting their labels: docs/proofs/assurance.md."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl.keeping.archive import VerifiedArchive, ledger_of
from drss_dl.keeping.fitting import fit_request
from drss_dl.keeping.kept_samples import PER_SAMPLE, Kept, KeptSamples, compact
from drss_dl.keeping.ledger import without_marks
from drss_dl.keeping.means import Means
from drss_dl.keeping.weights import build_request
from drss_dl.screening.proof.merging import NONE
from drss_dl.shifts import restrict

LOST = "a sample was corrected or forgotten after it had been deleted or merged"


def located(kept: KeptSamples, ids: Sequence[str]) -> list[int]:
    """The positions of these samples, among all."""
    found = kept.indices_of(ids)
    if None in found:
        raise InputError(
            f"The sample {ids[found.index(None)]!r} is deleted, and this kept set is too old to "
            "know which one it was. Screen the data again."
        )
    return [index for index in found if index is not None]


def never_needed(kept: KeptSamples) -> Tensor:
    """(n_total,) the samples that the certificate found removable. None, once that has lapsed."""
    removable = torch.full([kept.n_total], kept.shift is not None, device=CPU)
    removable[kept.indices] &= False if kept.needed is None else ~kept.needed
    return removable if kept.means is None else removable & (kept.means.members == 0)


def refitted(kept: Kept, strict: bool, archive: Any) -> Kept:
    model = fit_request(kept, build_request(kept), kept.lam, strict, CPU, archive)[0]
    return replace(kept, model=model, held_out=None if model.kernel else kept.held_out)


def revised(
    kept: Kept, forget: Sequence[int], relabel: Mapping[int, tuple[str, int]], archive: Any = None
) -> Kept:
    """With its model as it was. `relabel` maps positions to their ids and their new targets."""
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError("A precomputed kernel cannot forget or relabel. Screen the data again.")
    held = dict(zip(kept.indices.tolist(), kept.targets.tolist(), strict=True))
    relabel = {index: own for index, own in relabel.items() if held.get(index) != own[1]}
    gone, fixed = (kept.indices.new_tensor(list(own)) for own in (forget, relabel))
    targets = gone.new_tensor([target for _, target in relabel.values()])
    touched, absent = torch.cat([gone, fixed]), fixed[~torch.isin(fixed, kept.indices)]
    in_means = kept.means is not None and bool(kept.means.members[touched].any())
    if kept.shift is not None:
        kept = replace(kept, ledger=tuple(ledger_of(kept)))
    if len(fixed) or not never_needed(kept)[gone].all():
        means = kept.means and kept.means.extended(kept.n_total)
        kept = replace(kept, shift=None, needed=None, means=means)
    kept = replace(
        kept,
        embedding_digest="",
        forgotten=torch.cat([kept.forgotten, gone]),
        corrected=torch.cat([kept.corrected, torch.stack([fixed, targets])], dim=1),
    )
    verified = None
    if (len(absent) or in_means) and archive is None:
        kept = replace(kept, unguarded=LOST)
    elif len(absent) or in_means:
        verified = VerifiedArchive(kept, archive)
        absent = absent.sort().values
        kept = _with_returned(kept, verified, absent, [relabel[i][0] for i in absent.tolist()])
    if in_means:
        kept = replace(kept, means=_means_without(kept, touched, verified))
    own = torch.full([kept.n_total], NONE, device=CPU).index_put_((fixed,), targets)[kept.indices]
    kept = _counted_anew(kept, own.where(own != NONE, kept.targets), torch.isin(kept.indices, gone))
    return _without_traces(kept, gone)


def _with_returned(kept: Kept, archive: VerifiedArchive, back: Tensor, names: list[str]) -> Kept:
    """With these deleted samples as kept ones again, under the labels that they had."""
    if not len(back):
        return kept
    rows = torch.searchsorted(archive.positions, back)
    more = {
        "embeddings": archive.samples.X[rows].double(),
        "targets": archive.first_targets[back],
        "indices": back,
        "nominal_weights": archive.nominal_at(back),
        "reserved": back < 0,
        "stands_for": torch.ones_like(back).double(),
    }
    order = torch.cat([kept.indices, back]).argsort()
    joined = {
        name: None if (own := getattr(kept, name)) is None else torch.cat([own, more[name]])[order]
        for name in PER_SAMPLE
    }
    hashes, ids = kept.removed_id_hashes, [*(kept.ids or ()), *names]
    return replace(
        kept,
        **joined | {"embeddings": compact(joined["embeddings"])},  # type: ignore[arg-type]
        ids=kept.ids and [ids[place] for place in order.tolist()],
        removed_id_hashes=hashes[~torch.isin(kept.absent_indices, back)] if kept.ids else hashes,
    )


def _means_without(kept: KeptSamples, touched: Tensor, archive: Any) -> Means | None:
    """Only an archive can take samples out of a mean. Without one they just stop being members."""
    assert kept.means is not None
    means = replace(kept.means, members=kept.means.members.index_fill(0, touched, 0))
    if not len(means.positions):
        return None
    if archive is None:
        return means
    sets, rows = means.members.long() - 1, torch.searchsorted(archive.positions, means.positions)
    batches = (batch for _, batch in archive.samples.X.subset(rows).batches("Merging"))
    return Means.of(batches, sets, means.set_targets[sets], archive.nominal, means.set_groups[sets])


def _counted_anew(kept: Kept, targets: Tensor, leaving: Tensor) -> Kept:
    if (totals := kept.class_weights) is not None:
        weights = kept.nominal_weights.double()
        totals = totals.index_add(0, kept.targets, -weights).index_add(
            0, targets, weights * ~leaving
        )
    return replace(kept, targets=targets, class_weights=None if totals is None else totals.relu())


def _without_traces(kept: Kept, gone: Tensor) -> Kept:
    """Their positions stay empty, so that those of the other samples do not change."""
    rest, hashes = (~torch.isin(kept.indices, gone)).nonzero()[:, 0], kept.removed_id_hashes
    if not len(rest):
        raise InputError("A kept set needs at least one real sample. Screen the data again.")
    names = *PER_SAMPLE, "needed"
    left = {name: own[rest] for name in names if (own := getattr(kept, name)) is not None}
    smaller = replace(
        kept,
        **left,
        ids=kept.ids and [kept.ids[place] for place in rest.tolist()],
        shift=kept.shift and restrict(kept.shift, kept.nominal_weights.double(), rest),
        ledger=kept.ledger and without_marks(kept.ledger, gone),
        corrected=kept.corrected[:, ~torch.isin(kept.corrected[0], gone)],
    )
    if not kept.ids:
        return smaller
    of_all = hashes.new_zeros(kept.n_total).index_put_((kept.absent_indices,), hashes)
    return replace(smaller, removed_id_hashes=of_all.index_fill(0, gone, 0)[smaller.absent_indices])
