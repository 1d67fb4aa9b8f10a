"""Training a run, and the steps that it shares with an update and with a loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from drss_dl._support.inputs import CPU
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.keeping.keep import certified_samples, keep_listed
from drss_dl.keeping.kept_samples import Followed
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.placing import without_samples
from drss_dl.keeping.update import proven
from drss_dl.keeping.weights import all_weights
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.erasure import forget_in_cache
from drss_dl.runs.evaluation import held_out_trials, informed, with_folds
from drss_dl.runs.familiarity import with_reach
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.label_check import find_suspects
from drss_dl.runs.memo import Memo
from drss_dl.runs.names import (
    ARCHIVE,
    CERTIFICATE,
    FEATURES,
    KEPT_SET,
    MODEL,
    REPORT,
    ROSTER,
    SAMPLES,
    SUMMARY,
    SUSPECTS,
)
from drss_dl.runs.publishing import Destination, held_out_of, identify, write_state, write_summary
from drss_dl.runs.reading import Reading, read, shift_for
from drss_dl.runs.report.page import report_of
from drss_dl.runs.scoring import embed
from drss_dl.runs.screening import Screening, screen
from drss_dl.runs.settings import Settings
from drss_dl.runs.stored import Stored
from drss_dl.runs.summary import summarise
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.archive import Archive
from drss_dl.samples.change import Change
from drss_dl.screening.audit import audit
from drss_dl.screening.certificate import Certificate

RUN_FILES = (CERTIFICATE, SUMMARY, REPORT, KEPT_SET, MODEL, SAMPLES, SUSPECTS, ROSTER, ARCHIVE)
SEEN = "the embeddings have learnt these labels, so the accuracy is too high"


def train(settings: Settings, folder: RunFolder, memo: Memo | None = None) -> None:
    names = (
        RUN_FILES[: None if settings.keep.archive else -1]
        if settings.screen == "samples"
        else [*RUN_FILES[:3], FEATURES]
    )
    folder.check(names, settings.inputs)
    same = (
        "data",
        "recipe",
        "work",
        "head",
        "kernel",
        "seed",
        "class_weight",
        "group_weight",
        "memory_limit",
    )
    key = identify(*(getattr(settings, name) for name in same))
    reading, embeddings = (memo or Memo()).fetch(key, partial(prepare, settings))
    roster, shift = reading.roster, shift_for(reading.roster, reading.samples, settings)
    run = screen(roster, reading.intake, reading.data, embeddings, shift, settings)
    run = replace(run, inputs=reading.samples.inputs, about=reading.about | _audited(run, settings))
    write_run(
        run,
        settings,
        Destination(folder, identify(settings, run.certificate.fingerprint), settings.inputs),
    )


def prepare(settings: Settings) -> tuple[Reading, Any]:
    """All that does not depend on λ or the shift: the samples, and their embeddings."""
    reading = read(settings)
    embeddings, encoder = embed(reading.data, reading.data.split.train, settings)
    return replace(reading, intake=replace(reading.intake, encoder=encoder)), embeddings


def write_run(
    run: Screening,
    settings: Settings,
    destination: Destination,
    followed: Followed | None = None,
    is_seen: bool = False,
) -> None:
    """`is_seen`: the embeddings have learnt these labels, and cannot be trained again."""
    certificate, data, archive = run.certificate, run.data, Archive(run.data.rows, run.embeddings)
    kept = _kept_set(run, certificate, settings) if isinstance(certificate, Certificate) else None
    if kept is not None and followed and any(followed):
        kept = proven(replace(kept, followed=followed), Change(), True, lambda _: archive)
        terms = len(kept.model.classes), all_weights(kept, kept.roster)
        data = replace(data, weights=TrainingData.of(kept.roster, archive, *terms).weights)
    X = None if isinstance(run.X, StoredRows) else run.X.cpu()
    layer = (
        kept.model
        if kept is not None and not settings.is_gram
        else certificate.to(CPU).last_layer(X)
    )
    trials = with_folds(
        held_out_trials(layer, data, run.embeddings), data, certificate.lam, settings, is_seen
    )
    if kept is not None:
        kept = with_reach(informed(kept, trials, data, run.embeddings), archive)
        suspects = run.suspects or find_suspects(data, trials, kept.model_lam, settings, is_seen)
        run = replace(run, suspects=suspects)
    summary = summarise(run, kept, trials, settings)
    if is_seen and set(trials) == {"folds"}:
        summary["notes"] = summary["notes"] | {"Note": SEEN}
    render = report_of(run, kept, settings, destination.folder.path)
    with destination._replace(
        before_turn=_cleaning(destination.before_turn, kept, settings)
    ).stage() as stage:
        certificate.save(stage / CERTIFICATE)
        if kept is None or not isinstance(certificate, Certificate):
            _write_features(run, stage)
        else:
            shift, is_archived = (
                without_samples(certificate.shift, kept.roster),
                settings.keep.archive and not settings.is_gram,
            )
            at_hand = held_out_of(archive, kept.roster)
            stored = Stored(kept, at_hand, shift, settings.remembered(), run.suspects)
            summary |= write_state(stage, stored, archive if is_archived else None, certificate)
        write_summary(stage, summary, render)


def _kept_set(run: Screening, certificate: Certificate, settings: Settings) -> KeptSet:
    samples, own = certified_samples(certificate, run.X, run.labels), run.intake
    kept = keep_listed(
        samples, run.roster, settings.keep.least, settings.keep.reserve, settings.seed
    )
    held_out = held_out_of(Archive(run.data.rows, run.embeddings), run.roster)
    roster = kept.roster.marked(held_out.rows, [held_out.X]) if len(held_out) else kept.roster
    terms = {name: getattr(own, name) for name in ("layout", "columns", "encoder", "feature_names")}
    return replace(kept, roster=roster, model=replace(kept.model, **terms))


def _cleaning(
    first: Callable[[], object], kept: KeptSet | None, settings: Settings
) -> Callable[[], None]:
    """A run with no archive leaves nothing in the cache of the samples that can go."""

    def clean() -> None:
        first()
        if kept is not None and not settings.keep.archive and settings.work.cache_dir:
            forget_in_cache(kept, [settings.work.cache_dir], also_deleted=True)

    return clean


def _audited(run: Screening, settings: Settings) -> dict[str, Any]:
    if not (settings.audit and isinstance(run.certificate, Certificate)):
        return {}
    found = audit(run.certificate, run.X, run.labels, progress=settings.progress)
    if found.violations:
        raise RuntimeError(f"The audit refuted the certificate, so none was written. {found}")
    return {
        "audit": {
            n: getattr(found, n) for n in ("violations", "ceiling", "max_difference", "n_weights")
        }
    }


def _write_features(run: Screening, stage: Path) -> None:
    removable = run.certificate.removable
    coef = run.certificate.coef.reshape(-1, len(removable))
    largest = coef.gather(0, coef.abs().argmax(0)[None])[0]  # over the classes
    rows = zip(run.intake.feature_names or (), largest.tolist(), removable.tolist(), strict=True)
    write_csv(stage / FEATURES, ["feature", "coefficient", "removable"], rows)
