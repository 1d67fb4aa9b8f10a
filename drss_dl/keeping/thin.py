"""Thinning a kept set that has taken in a batch."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import CPU
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.fitting import fit
from drss_dl.keeping.guard import why_no_guard
from drss_dl.keeping.headroom import AUTO, auto_headroom, draw_reserve, share_of
from drss_dl.keeping.kept_samples import PER_SAMPLE, Kept, KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.outlook import Outlook, have_room
from drss_dl.keeping.placing import under
from drss_dl.keeping.renewal import Renewal
from drss_dl.keeping.weights import build_request
from drss_dl.screening.proof.merging import NONE, merge_sets, worth_merging
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task


def thinned(
    whole: Kept,
    earlier: KeptSamples,
    task: Task,
    found: Solution,
    has_archive: bool,
    renewal: Renewal | None,
) -> Kept:
    """The task is solved, and starts with the samples of `whole`."""
    own, total, place = slice(len(whole)), whole.n_total, task.features.device
    if len(task.samples) > len(whole):  # without the means, or the rows from an archive
        X, targets, values = task.samples.X, task.samples.targets, task.samples.values
        values = None if values is None else values[own]
        samples = replace(task.samples, X=X[own], targets=targets[own], values=values)
        task = replace(task, samples=samples, features=task.features[own])
    weights, margins = build_request(whole).weights, found.margins[0][:, own]
    inside, optima = (margins < 1 - CLEARANCE) & whole.merge, found.beta[0][:, None]
    stays = ((margins <= 1 + CLEARANCE) & ~inside).any(0)
    if renewal is not None:  # a sample must keep to its side under the whole shift, too
        stays |= ~renewal.settled | (renewal.inside != inside).any(0)
        optima = torch.cat([optima, renewal.optima], 1)
    outlook = Outlook(task, optima, weights.to(place), whole.model_lam, inside)
    count = _count(whole, earlier, int(stays.sum()))
    stays, groups = outlook.grown(stays | whole.reserved.to(place), count).cpu(), _groups(whole)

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
    terms = len(task), whole.embeddings.shape[1], int(deleted.sum()), whole.merge
    if why_no_guard(*terms):
        # Samples too few to be worth a guard wait for the next batch, unless they are archived.
        return thin if has_archive and whole.unguarded else whole
    is_cramped = renewal is not None and bool(why_no_guard(*terms, along=True))
    outlook = replace(outlook, optima=optima[:, :1]) if is_cramped else outlook
    guards = outlook.guards(deleted.to(place), whole.indices.to(place))
    if is_cramped and not have_room(guards, optima):  # they would cost the next certificate
        return whole
    thin = replace(thin, guards=(*whole.guards, *guards)).on_cpu()
    if whole.shift is not None and whole.needed is not None:
        if (again := under(replace(thin, needed=whole.needed[~deleted]), whole.shift)) is None:
            return whole
        thin = again
    # A guard that cannot vouch even for the present model would leave no refit proven.
    by_guard = replace(thin, shift=None, needed=None)
    return thin if has_archive or fit(by_guard, False, place)[0].assurance != "unproven" else whole


def _count(whole: KeptSamples, earlier: KeptSamples, needed: int) -> int:
    """With no share to go by, as large a part stays as before, or no headroom would be left."""
    total, reserved = whole.n_total, int(whole.reserved.sum())
    if whole.share == AUTO and whole.shift is not None:
        terms = whole.embeddings.shape[1], len(whole.model.classes), whole.model.multi_class
        return needed + auto_headroom(total, total - needed, *terms) + reserved
    if not isinstance(whole.share, str) and whole.share:
        return share_of(whole.share, total) + reserved
    return total * len(earlier) // earlier.n_total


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
