"""Thinning a kept set that has taken in a batch."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import CPU
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.fitting import fit
from drss_dl.keeping.guard import build_guards
from drss_dl.keeping.headroom import draw_reserve, share_of, why_no_guard, with_headroom
from drss_dl.keeping.kept_samples import PER_SAMPLE, Kept, KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.weights import build_request
from drss_dl.screening.proof.merging import NONE, merge_sets, worth_merging
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task


def thinned(
    whole: Kept, earlier: KeptSamples, task: Task, found: Solution, has_archive: bool
) -> Kept:
    """The task is solved, and starts with the samples of `whole`."""
    own, total, place = slice(len(whole)), whole.n_total, task.features.device
    if len(task.samples) > len(whole):  # without the means, or the rows from an archive
        samples = replace(task.samples, X=task.samples.X[own], targets=task.samples.targets[own])
        task = replace(task, samples=samples, features=task.features[own])
    weights, beta, margins = build_request(whole).weights, found.beta[0], found.margins[0][:, own]
    inside, groups = (margins < 1 - CLEARANCE) & whole.merge, _groups(whole)
    stays = whole.reserved | ((margins <= 1 + CLEARANCE) & ~inside).any(0).cpu()
    # With no share to go by, keep as large a part as before, or nothing would be left as headroom.
    count = total * len(earlier) // earlier.n_total
    if whole.share:
        count = share_of(whole.share, total) + int(whole.reserved.sum())
    stays = with_headroom(
        task, beta, weights.to(place), whole.model_lam, stays.to(place), count, inside
    ).cpu()

    def sets_among(chosen: Tensor) -> Tensor:
        return merge_sets(
            chosen & inside.any(0).cpu() & (weights > 0), whole.targets, inside.cpu(), groups
        )

    stays = stays | (inside.any(0).cpu() & ~worth_merging(sets_among(~stays), None))
    reserve = share_of(whole.reserve, total - earlier.n_total)
    drawn, stands_for = draw_reserve(whole.targets, ~stays, reserve, whole.seed + total)
    if not (deleted := ~(stays | drawn)).any():
        return whole
    thin = replace(whole, reserved=whole.reserved | drawn, stands_for=whole.stands_for * stands_for)
    thin = replace(thin, **{name: getattr(thin, name)[~deleted] for name in PER_SAMPLE})
    if ((sets := sets_among(deleted)) != NONE).any():
        thin = replace(thin, means=_more_means(whole, sets, weights))
    if why_no_guard(len(task), whole.embeddings.shape[1], int(deleted.sum()), whole.merge):
        # Samples too few to be worth a guard wait for the next batch, unless they are archived.
        return thin if has_archive and whole.unguarded else whole
    guards = build_guards(task, beta, deleted.to(place), whole.indices.to(place), inside)
    thin = replace(thin, guards=(*whole.guards, *guards)).on_cpu()
    # A guard that cannot vouch even for the present model would leave no refit proven.
    return thin if has_archive or fit(thin, False, place)[0].assurance == "checked" else whole


def _groups(kept: KeptSamples) -> Tensor | None:
    """Which a mean must not mix, since they may be weighted apart."""
    columns = [
        own[kept.rows] for own in (kept.roster.regions, kept.roster.groups) if own is not None
    ]
    if not columns:
        return None
    return torch.from_numpy(np.unique(np.stack(columns, 1), axis=0, return_inverse=True)[1].ravel())


def _more_means(whole: KeptSamples, sets: Tensor, weights: Tensor) -> Means:
    """Those of the kept set, and of these sets of its samples."""

    def of_all(values: Tensor, fill: int = 0) -> Tensor:
        return (
            torch.full([whole.n_total], fill, device=CPU)
            .to(values)
            .index_put_((whole.indices,), values)
        )

    terms = of_all(sets, NONE), of_all(whole.targets), of_all(weights), None
    more = Means.of([whole.embeddings[sets != NONE]], *terms)
    return whole.means.extended(whole.n_total, more) if whole.means else more
