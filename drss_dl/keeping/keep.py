"""`keep`: from a certificate and its samples to a kept set."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Samples
from drss_dl._support.rounding import CLEARANCE
from drss_dl.keeping.guard import build_guard
from drss_dl.keeping.kept_samples import compact, digest_embeddings
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.label_shift import HeldOut
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import check_ids, id_hashes, known_targets
from drss_dl.keeping.solving import TOLERANCES, as_fit, solve_until_proven
from drss_dl.keeping.thinning import (
    check_share,
    draw_reserve,
    share_of,
    why_no_guard,
    with_headroom,
)
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.proof.assurance import CERTIFIED, Assurance, assure_whole
from drss_dl.shifts import restrict
from drss_dl.svm.fit import LastLayer
from drss_dl.svm.problem import Point
from drss_dl.svm.task import Task


def keep(
    certificate: Certificate,
    X: Any,
    y: Any,
    ids: Sequence[object] | None = None,
    *,
    share: float = 0.0,
    reserve: float = 0.0,
    seed: int = 0,
    held_out: tuple[Any, Any] | None = None,
    encoder: Any = None,
    feature_names: Sequence[str] | None = None,
) -> KeptSet:
    """The samples that the certificate keeps, with a guard in place of the others.

    Args:
        ids: a different name for each row of X.
        share: keep at least this share of all the samples, by adding those nearest to mattering.
            The more there are, the more refits the guard can prove exact.
        reserve, seed: also keep this share at random, for `KeptSet.training_weights`.
        held_out: (X, y) that were not trained on, for `KeptSet.estimate_factors`. Only the counts
            of the model's predictions are stored.
    """
    if not isinstance(certificate, Certificate):
        raise InputError(f"keep takes a sample certificate, not a {type(certificate).__name__}.")
    share, reserve = check_share(share, "share"), check_share(reserve, "reserve")
    samples = certificate.verify(X, y)
    n, certificate = len(samples), certificate.to(samples.X.device)
    names, nominal = (
        None if ids is None else check_ids(ids, n),
        certificate.nominal_weights.double(),
    )
    task = Task.of(samples, certificate.loss, certificate.kernel, certificate.multi_class)
    certificate, verdict = _with_proven_model(certificate, task, nominal)
    needed = kept = ~certificate.removable
    if certificate.kernel or share:  # the nominal model's own samples, which a shift may not need
        kept = kept | (certificate.margins <= 1 + CLEARANCE)
    if certificate.kernel:
        kept = kept.index_fill(0, certificate.margins.argsort()[: share_of(share, n)], True)
    else:
        beta = task.beta_of(certificate.coef, certificate.intercept)
        kept = with_headroom(task, beta, nominal, certificate.lam, kept, share_of(share, n))
    reserved, stands_for = draw_reserve(samples.targets, ~kept, share_of(reserve, n), seed)
    kept = kept | reserved
    indices, gone = kept.nonzero()[:, 0], (~kept).nonzero()[:, 0]
    if certificate.kernel:
        unguarded = "guards do not apply to kernels" if len(gone) else ""
    else:
        unguarded = why_no_guard(len(task), samples.X.shape[1], len(gone))
    if unguarded and share:
        warnings.warn(
            f"The kept set has no guard: {unguarded}. Only certified refits will be exact.",
            stacklevel=2,
        )
    guarded = len(gone) and not unguarded
    embeddings, model = _model(certificate, samples, indices)
    kept_set = KeptSet(
        embeddings=compact(embeddings),
        targets=samples.targets[indices],
        indices=indices,
        ids=names and [names[index] for index in indices.tolist()],
        removed_id_hashes=id_hashes([names[index] for index in gone.tolist()] if names else []),
        nominal_weights=nominal[indices],
        n_total=n,
        lam=certificate.lam,
        loss=certificate.loss,
        shift=restrict(certificate.shift, nominal.cpu(), indices.cpu()),
        model=replace(
            model,
            **verdict._asdict(),
            encoder=encoder,
            feature_names=None if feature_names is None else tuple(feature_names),
        ),
        fingerprint=certificate.fingerprint,
        embedding_digest=digest_embeddings(samples.X),
        needed=needed[indices],
        guards=(build_guard(task, beta, ~kept, torch.arange(n, device=kept.device)),)
        if guarded
        else (),
        unguarded=unguarded,
        heaviest_removed=(nominal * ~kept).max().item(),
        share=share,
        reserve=reserve,
        seed=seed,
        origin=certificate.origin,
        region_map=getattr(certificate.shift, "region_map", None),
        reserved=reserved[indices],
        stands_for=stands_for[indices],
        class_weights=nominal.new_zeros(len(samples.classes)).index_add_(
            0, samples.targets, nominal
        ),
        held_out=held_out
        and held_out_counts(
            model, certificate.last_layer(samples.X).predict(held_out[0]), held_out[1]
        ),
    )
    return kept_set.on_cpu()


def _with_proven_model(
    certificate: Certificate, task: Task, nominal: Tensor
) -> tuple[Certificate, Assurance]:
    """A certificate holds however early its solver stopped, but its model may then be far off."""
    lam, beta = certificate.lam, task.beta_of(certificate.coef, certificate.intercept)
    start = Point(beta[None], task.best_duals(beta)[None])
    found = task.solve(nominal, lam, start, tol=TOLERANCES[0])
    if as_fit(task, nominal, lam, found, certificate.coef, certificate.intercept).is_accurate():
        return certificate, CERTIFIED
    found, verdict = solve_until_proven(task, nominal, lam, assure_whole, found.point)
    if verdict.assurance == "unproven":
        warnings.warn(
            "The solver could not prove the kept set's own model accurate, so that model is marked "
            "unproven. The certificate holds all the same. Scale the features, or raise lam.",
            stacklevel=3,
        )
    coef, intercept = task.coefficients(nominal, lam, found)
    better = replace(
        certificate,
        coef=coef.reshape(certificate.coef.shape),
        intercept=intercept.reshape(certificate.intercept.shape),
        margins=found.margins[0].amin(0),
    )
    return better, verdict


def held_out_counts(model: LastLayer, predicted: Any, labels: Any) -> HeldOut:
    guesses, truth = (known_targets(values, model.classes) for values in (predicted, labels))
    if len(guesses) != len(truth):
        raise InputError(f"held_out has {len(guesses)} rows but {len(truth)} labels.")
    size = len(model.classes)
    counts = (guesses * size + truth).bincount(minlength=size**2).view(size, size)
    return HeldOut(counts, model.coef.to(CPU, copy=True), model.intercept.to(CPU, copy=True))


def _model(certificate: Certificate, samples: Samples, indices: Tensor) -> tuple[Tensor, Model]:
    """The kept embeddings, and the certificate's model in terms of them."""
    embeddings, coef, kernel = (
        samples.X[indices],
        certificate.coef.double().clone(),
        certificate.kernel,
    )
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
    )
