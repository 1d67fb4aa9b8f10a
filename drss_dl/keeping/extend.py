"""Taking a batch into a kept set, and thinning it again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Samples, announced_device, device_of
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.archive import ledger_of
from drss_dl.keeping.batches import digest_batch
from drss_dl.keeping.fitting import fit_request
from drss_dl.keeping.guard import build_guards
from drss_dl.keeping.kept_samples import PER_SAMPLE, Kept, KeptSamples, compact
from drss_dl.keeping.ledger import Entry
from drss_dl.keeping.means import Means
from drss_dl.keeping.names import check_ids, default_ids, id_hashes
from drss_dl.keeping.thinning import (
    check_share,
    draw_reserve,
    share_of,
    why_no_guard,
    with_headroom,
)
from drss_dl.keeping.weights import Request, build_request
from drss_dl.screening.proof.merging import NONE, merge_sets, worth_merging
from drss_dl.svm.task import Task


def extend(
    kept: Kept,
    new: Any,
    ids: Sequence[object] | None,
    share: float,
    strict: bool,
    allow_repeat: bool,
    archive: Any = None,
) -> Kept:
    share, request = check_share(share, "share"), build_request(kept, new)
    added, weights, targets = len(request.X) - len(kept), request.weights, request.targets
    total = kept.n_total + added
    positions = torch.cat([kept.indices, torch.arange(kept.n_total, total, device=CPU)])
    batch = digest_batch(request.X[len(kept) :], targets[len(kept) :])
    if (repeats := kept.batches.count(batch)) and not allow_repeat:
        raise InputError(
            f"The kept set has already taken in these {added:,} samples, as its batch number "
            f"{kept.batches.index(batch) + 1}. To count them again, set allow_repeat to true."
        )
    if repeats and ids is not None:
        ids = [f"{name}#{repeats + 1}" for name in check_ids(ids, added)]
    names, hashes = _names(kept, ids, positions)
    place = announced_device(device_of(new[0]), stacklevel=4)
    model, task, found = fit_request(kept, request, kept.lam, strict, place, archive)
    own = slice(len(positions))  # without the means, or the rows that came back from an archive
    if len(task.samples) > len(positions):
        task = _first_rows(task, own)

    reserved = _padded(kept.reserved, len(positions), False)
    stands_for, beta = _padded(kept.stands_for, len(positions), 1.0).double(), found.beta[0]
    margins = found.margins[0][:, own]
    inside = (margins < 1 - CLEARANCE) & kept.merge
    stays = reserved | ((margins <= 1 + CLEARANCE) & ~inside).any(0).cpu()
    stays |= torch.isin(positions, kept.corrected[0])  # whose weights the ledger would mistake
    # With no share to go by, keep as large a part as before, or nothing would be left as headroom.
    count = (
        share_of(share, total) + int(reserved.sum()) if share else total * len(kept) // kept.n_total
    )
    stays = with_headroom(
        task, beta, weights.to(place), kept.lam, stays.to(place), count, inside
    ).cpu()
    regions = kept.region_map and kept.regions(request.X)

    def sets_among(chosen: Tensor) -> Tensor:
        return merge_sets(
            chosen & inside.any(0).cpu() & (weights > 0), targets, inside.cpu(), regions
        )

    stays = stays | (inside.any(0).cpu() & ~worth_merging(sets_among(~stays), None))
    drawn = draw_reserve(targets, ~stays, share_of(kept.reserve, added), kept.seed + total)
    deleted = ~(stays | drawn.drawn)
    by_class = targets[len(kept) :].bincount(weights[len(kept) :], len(model.classes))
    whole = replace(
        kept,
        embeddings=compact(request.X),
        targets=targets,
        indices=positions,
        ids=names,
        removed_id_hashes=hashes,
        nominal_weights=weights,
        n_total=total,
        shift=None,
        model=model,
        embedding_digest="",
        needed=None,
        share=share,
        reserved=reserved,
        stands_for=stands_for,
        class_weights=None if kept.class_weights is None else kept.class_weights + by_class,
        held_out=None if model.kernel else kept.held_out,
        region_map=kept.region_map
        and kept.region_map.with_samples(request.X[len(kept) :], weights[len(kept) :]),
        batches=(*kept.batches, batch),
        ledger=_ledger(kept, request),
        means=kept.means and kept.means.extended(total),
    ).on_cpu()
    if model.assurance != "checked" or model.kernel or not deleted.any():
        return whole
    thinned = _without(
        replace(whole, reserved=reserved | drawn.drawn, stands_for=stands_for * drawn.stands_for),
        deleted,
    )
    if ((sets := sets_among(deleted)) != NONE).any():
        thinned = replace(thinned, means=_more_means(whole, sets, regions))
    if why_no_guard(len(task), request.X.shape[1], int(deleted.sum()), kept.merge):
        # Samples too few to be worth a guard wait for the next batch, unless they are archived.
        return thinned if archive is not None and kept.unguarded else whole
    guards = build_guards(task, beta, deleted.to(place), positions.to(place), inside)
    thinned = replace(thinned, guards=(*kept.guards, *guards)).on_cpu()
    if archive is not None:
        return thinned
    # A guard that cannot vouch even for the present model would leave no refit proven.
    trial = fit_request(thinned, build_request(thinned), kept.lam, False, place)[0]
    return thinned if trial.assurance == "checked" else whole


def _more_means(whole: KeptSamples, sets: Tensor, regions: Any) -> Means:
    """Those of the kept set, and of these sets of its samples."""

    def of_all(values: Tensor, fill: int = 0) -> Tensor:
        return values.new_full([whole.n_total], fill).index_put_((whole.indices,), values)

    terms = of_all(sets, NONE), of_all(whole.targets), of_all(whole.nominal_weights)
    groups = None if regions is None else of_all(regions)
    more = Means.of([whole.embeddings[sets != NONE]], *terms, groups)
    return whole.means.extended(whole.n_total, more) if whole.means else more


def _first_rows(task: Task, own: slice) -> Task:
    samples = replace(task.samples, X=task.samples.X[own], targets=task.samples.targets[own])
    return replace(task, samples=samples, features=task.features[own])


def _ledger(kept: KeptSamples, request: Request) -> tuple[Entry, ...]:
    if not kept.ledger and kept.shift is None:  # its earlier batches cannot be recognised
        return ()
    X, targets, weights = (values[len(kept) :] for values in request[:3])
    fingerprint = Samples(X, targets, kept.model.classes, CPU).fingerprint
    return *ledger_of(kept), Entry.of(fingerprint, [X], targets, weights)


def _without(kept: Kept, deleted: Tensor) -> Kept:
    gone, rest = deleted.nonzero()[:, 0].tolist(), (~deleted).nonzero()[:, 0]
    names, per_sample = kept.ids, {name: getattr(kept, name)[rest] for name in PER_SAMPLE}
    hashes = kept.removed_id_hashes
    if names:  # in the order of the samples, by which `indices_of` finds them
        order = torch.cat([kept.absent_indices, kept.indices[deleted]]).argsort()
        hashes = torch.cat([hashes, id_hashes([names[place] for place in gone], hashes)])[order]
    return replace(
        kept,
        **per_sample,
        ids=names and [names[place] for place in rest.tolist()],
        removed_id_hashes=hashes,
        heaviest_removed=max(kept.heaviest_removed, kept.nominal_weights[deleted].max().item()),
    )


def _padded(values: Tensor | None, length: int, fill: float) -> Tensor:
    padded = torch.full([length], fill, dtype=None if values is None else values.dtype, device=CPU)
    if values is not None:
        padded[: len(values)] = values
    return padded


def _names(
    kept: KeptSamples, ids: Sequence[object] | None, positions: Tensor
) -> tuple[list[str] | None, Tensor]:
    """The ids of the kept and the new samples, and the hashes of those deleted before."""
    if ids is None and kept.ids is None:
        return None, kept.removed_id_hashes
    numbers = [str(position) for position in positions.tolist()]
    old = kept.ids or numbers[: len(kept)]
    new = (
        default_ids(kept.ids, positions[len(kept) :].tolist())
        if ids is None
        else check_ids(ids, len(positions) - len(kept))
    )
    if taken := set(old) & set(new):
        raise InputError(f"The kept set already has a sample with the id {min(taken)!r}.")
    if kept.ids:
        return old + new, kept.removed_id_hashes
    deleted = kept.deleted_indices
    hashes = id_hashes(map(str, kept.absent_indices.tolist()))
    return old + new, hashes * torch.isin(kept.absent_indices, deleted)
