"""`keep`: from a certificate and its samples to a kept set."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, column_names
from drss_dl._support.names import check_ids, known_targets
from drss_dl._support.precision import compact
from drss_dl._support.targets import require_classes
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.certified_samples import InMemory, OnDisk
from drss_dl.keeping.headroom import (
    AUTO,
    check_kept_share,
    check_share,
    draw_reserve,
    share_of,
)
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.label_shift import HeldOut
from drss_dl.keeping.means import Means
from drss_dl.models.model import Model, measured
from drss_dl.rows.stored_rows import is_streamed
from drss_dl.samples.hashes import id_hashes
from drss_dl.samples.roster import Roster, Span
from drss_dl.samples.samples import Part
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.proof.merging import merge_sets
from drss_dl.shifts import GroupShift, RegionShift, restrict
from drss_dl.shifts.groups import members_of
from drss_dl.svm.fit import LastLayer


def keep(
    certificate: Certificate,
    X: Any,
    y: Any,
    ids: Sequence[object] | None = None,
    *,
    share: float | str = 0.0,
    reserve: float = 0.0,
    seed: int = 0,
    held_out: tuple[Any, Any] | None = None,
    encoder: Any = None,
    feature_names: Sequence[str] | None = None,
) -> KeptSet:
    """Collect the samples that a certificate keeps, with all that a later refit needs.

    The samples that it marks as mergeable are replaced by their means.

    Args:
        certificate: a certificate of samples.
        X: the certified embeddings. A large memory-mapped array is scanned, and not copied.
        y: their labels.
        ids: a different name for each row.
        share: keep at least this share of all samples, by adding those nearest to mattering. The
            more there are, the more refits and updates the guard can prove. "auto" keeps what
            later updates are likely to need, to be certified again.
        reserve: also keep this share at random, for training something other than the last layer.
        seed: for the reserve.
        held_out: (X, y) that were not trained on, for the model's probabilities and for
            `KeptSet.estimate_factors`. The samples themselves are not stored.
        encoder: what turns images or texts into embeddings. A run sets it.
        feature_names: the names of X's columns, by which the model reads a DataFrame or a file.
            The default is those of X, if it is a DataFrame.

    Returns:
        A `KeptSet`, on the CPU.

    Raises:
        InputError: if X and y are not the certified samples.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> certificate = screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2))
        >>> kept = keep(certificate, X, y)
        >>> len(kept) == len(X) - certificate.n_removable
        True
    """
    if not isinstance(certificate, Certificate):
        raise InputError(f"keep takes a sample certificate, not a {type(certificate).__name__}.")
    samples = certified_samples(certificate, X, y)
    roster, names = (
        roster_of(samples, ids),
        _feature_names(feature_names, None if _is_gram(certificate) else X),
    )
    kept = keep_listed(samples, roster, share, reserve, seed)
    model, counts = replace(kept.model, encoder=encoder, feature_names=names), None
    if held_out:
        require_classes(model.target, "held_out, which gives probabilities,")
        rows = model.encoded(held_out[0])
        counts = held_out_counts(model, samples.predict(rows), held_out[1])
        model = model if _is_gram(certificate) else model.calibrated(rows, held_out[1])
    return replace(kept, model=model, held_out=counts)


def certified_samples(certificate: Certificate, X: Any, y: Any) -> InMemory | OnDisk:
    is_scanned = is_streamed(X) and not (certificate.kernel or certificate.target)
    return (OnDisk if is_scanned else InMemory)(certificate, X, y)


def roster_of(samples: InMemory | OnDisk, ids: Sequence[object] | None) -> Roster:
    """Of samples that came from no file, and that are all for training."""
    own, targets, groups = samples.certificate, samples.targets.cpu().numpy(), None
    group_names: tuple[Any, ...] = ()
    weights, shift = samples.nominal.cpu().numpy(), own.shift
    if own.class_factors is not None:
        factors = np.array(own.class_factors)[targets]
        weights = np.divide(weights, factors, out=np.ones_like(weights), where=factors > 0)
    if (
        isinstance(shift, GroupShift)
        and shift.memberships is None
        and not isinstance(shift, RegionShift)
    ):
        is_by_class = shift.labels == own.classes and np.array_equal(shift.group.numpy(), targets)
        if not is_by_class:
            groups, group_names = shift.group.numpy().astype(np.int32), shift.labels
    names = None if ids is None else check_ids(ids, len(targets))
    roster = replace(
        Roster.blank(own.classes, len(targets)),
        targets=targets.astype(np.int16 if len(own.classes) < 2**15 else np.int32),
        parts=[Part(len(targets), sha256=own.fingerprint)],
        weights=weights if (weights != 1).any() else None,
        values=None if samples.values is None else samples.values.cpu().numpy(),
        groups=groups,
        group_names=group_names,
    )
    if own.class_factors is not None:
        given = dict(zip(own.classes, own.class_factors, strict=True))
        roster = roster.weighted("balanced" if own.balanced else given, None)
    return (
        roster.with_values(slice(None), id_hashes=id_hashes(names), names=names)
        if names
        else roster
    )


def keep_listed(
    samples: InMemory | OnDisk, roster: Roster, share: float | str, reserve: float, seed: int
) -> KeptSet:
    """The roster's training samples are the certified ones."""
    share, reserve = check_kept_share(share, "share"), check_share(reserve, "reserve")
    targets, nominal, n = samples.targets, samples.nominal, len(samples.targets)
    verdict = samples.prove_model()
    if verdict.assurance == "unproven":
        warnings.warn(
            "The solver could not prove the kept set's own model accurate, so that model is marked "
            "unproven. The certificate holds all the same. Scale the features, or raise lam.",
            stacklevel=3,
        )
    certificate = samples.certificate
    needed, mergeable = ~certificate.removable, certificate.mergeable
    kept = needed & ~mergeable
    if certificate.kernel or share:  # the nominal model's own samples, which a shift may not need
        kept = kept | ((certificate.margins <= 1 + CLEARANCE) & ~mergeable)
    if not kept.any():  # a kept set needs a real sample
        kept = kept.index_fill(0, (certificate.margins - 1).abs().argmin()[None], True)
    if certificate.kernel:
        kept = kept | certificate.coef.reshape(-1, n).any(0)
    least, kept = int(kept.sum()), samples.grown(kept, share)
    headroom = (int(kept.sum()) - least) / n
    reserved, stands_for = draw_reserve(targets, ~kept, share_of(reserve, n), seed)
    kept = kept | reserved
    indices = kept.nonzero()[:, 0]
    guards, unguarded = samples.guards(~kept)
    if unguarded and share and share != AUTO:
        warnings.warn(
            f"The kept set has no guard: {unguarded}. Only certified refits will be exact.",
            stacklevel=3,
        )
    embeddings, model = _model(certificate, samples.rows(indices), indices)
    roster = roster.marked(roster.counted, samples.batches(torch.arange(n, device=indices.device)))
    if isinstance(shift := certificate.shift, RegionShift):
        roster = roster.with_values(roster.counted, regions=shift.group.numpy())
    kept_set = KeptSet(
        embeddings=compact(embeddings),
        targets=targets[indices],
        indices=indices,
        nominal_weights=nominal[indices],
        reserved=reserved[indices],
        stands_for=stands_for[indices],
        roster=replace(roster, spans=[Span(n, samples.fingerprint)]),
        lam=certificate.lam,
        loss=certificate.loss,
        shift=restrict(shift, nominal.cpu(), indices.cpu()),
        model=replace(measured(model, embeddings), **verdict._asdict()),
        fingerprint=certificate.fingerprint,
        embedding_digest=samples.digest(),
        guards=guards,
        unguarded=unguarded,
        share=share,
        headroom=headroom,
        reserve=reserve,
        seed=seed,
        origin=certificate.origin,
        merge=certificate.merge,
        needed=needed[indices],
        class_weights=nominal.new_zeros(len(model.classes)).index_add_(0, targets, nominal),
        region_map=getattr(shift, "region_map", None),
        means=_means(samples, mergeable & ~kept),
    )
    return kept_set.on_cpu()


def _is_gram(certificate: Certificate) -> bool:
    return certificate.kernel is not None and certificate.kernel.name == "precomputed"


def _feature_names(given: Sequence[str] | None, X: Any) -> tuple[str, ...] | None:
    if given is not None:
        return tuple(map(str, given))
    names = column_names(X)
    return tuple(names) if names and len(set(names)) == len(names) else None


def _means(samples: InMemory | OnDisk, merged: Tensor) -> Means | None:
    if not merged.any():
        return None
    own, targets = samples.certificate, samples.targets.cpu()
    groups = members_of(own.shift)
    sets = merge_sets(merged.cpu(), targets, own.inside_table.cpu(), groups)
    batches = samples.batches(merged.nonzero()[:, 0])
    return Means.of(batches, sets, targets, samples.nominal.cpu(), groups)


def held_out_counts(model: LastLayer, predicted: Any, labels: Any) -> HeldOut:
    guesses, truth = (known_targets(values, model.classes) for values in (predicted, labels))
    if len(guesses) != len(truth):
        raise InputError(f"held_out has {len(guesses)} rows but {len(truth)} labels.")
    size = len(model.classes)
    counts = (guesses * size + truth).bincount(minlength=size**2).view(size, size)
    return HeldOut(counts, model.coef.to(CPU, copy=True), model.intercept.to(CPU, copy=True))


def _model(certificate: Certificate, embeddings: Tensor, indices: Tensor) -> tuple[Tensor, Model]:
    """The kept embeddings, and the certificate's model in terms of them."""
    coef, kernel = certificate.coef.double().clone(), certificate.kernel
    if kernel:
        coef = coef[..., indices]
        embeddings = embeddings[:, indices] if kernel.name == "precomputed" else embeddings
    basis = embeddings.clone() if kernel else None
    return embeddings, Model(
        coef,
        certificate.intercept.double().clone(),
        certificate.classes,
        kernel,
        basis,
        certificate.multi_class,
        certificate.target,
    )
