"""The `refit` command."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from drss_dl._support.errors import InputError, UnprovenRefitError
from drss_dl._support.parallel import check_jobs
from drss_dl._support.storage import digest_tensors
from drss_dl.app.calibrating import calibrated_again, remarks_on
from drss_dl.app.changes import extended, fitted_in, read_new, warn_of_plain_weights
from drss_dl.app.hydra_job import identify, new_run, output_folder, run_job
from drss_dl.app.overrides import named_numbers
from drss_dl.app.predictions import write_predictions
from drss_dl.app.settings import check_switch, input_files, listed_paths
from drss_dl.app.spreadsheet import from_text, write_csv
from drss_dl.app.stored_run import StoredRun, write_roster
from drss_dl.app.summary_text import ASSURANCES
from drss_dl.keeping.archive import Archive
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import default_ids, known_targets
from drss_dl.keeping.refit import refit
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import (
    ADDED,
    ARCHIVE,
    CERTIFICATE,
    KEPT_SET,
    MODEL,
    PREDICTIONS,
    RESTORE,
    ROSTER,
    SAMPLES,
)
from drss_dl.runs.switch import duplicate
from drss_dl.screening.certificate import HAZARD, SCOPE
from drss_dl.shifts import RegionShift
from drss_dl.sources import roster as rosters
from drss_dl.sources.archive import read_archive, warn_if_missing
from drss_dl.sources.gathering import for_refit, gather
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import NewData, of_known_classes
from drss_dl.sources.tables.reader import read_table
from drss_dl.sources.tables.source import list_layout

log = logging.getLogger(__name__)

REWEIGHTING = ("class_factors", "group_factors", "weights", "target")
FORGETTING = "To take a sample out for good, use 'drss-dl update forget=...'."
PASSING = f"These weights hold for this model only. {FORGETTING}"
NOMINAL = f"The weights of earlier refits do not carry over to this one. {FORGETTING}"


def refit_from_files(cfg: DictConfig) -> Model:
    for key in ("strict", "allow_repeat"):
        check_switch(cfg, key)
    check_jobs(cfg.n_jobs)
    run, folder = StoredRun.named_by(cfg), output_folder(cfg)
    folder.require_writable()
    in_place, added, batch = run.is_in(folder), None, ""
    if cfg.add is not None:
        admit = of_known_classes(run.kept.model)
        added = read_new(run.kept.model, as_path(cfg.add), cfg, admit)
        batch = digest_tensors({"X": added.X}, str(np.asarray(added.labels).tolist()))
    if in_place and folder.was_interrupted(identify(cfg, batch)):
        added = None  # the first try took it in
    if added is not None:
        warn_of_plain_weights(run.kept, added)
        added = fitted_in(added, run.roster, run.kept.n_total) if run.roster else added
    start, archive = time.perf_counter(), _archive(run, cfg)
    kept, model = _proven(run, added, archive, cfg)
    merged = f", and the means of {kept.n_merged:,} more," if kept.n_merged else ""
    lines = [
        ASSURANCES[model.assurance],
        f"Refitted from {len(kept):,} of {kept.n_total - len(kept.forgotten):,} samples{merged} "
        f"in {time.perf_counter() - start:.2f} s.",
    ]
    lines += remarks_on(model)
    if archive is not None and archive.cache_info().currsize:
        lines.append(f"{model.n_fetched:,} deleted samples came back from the archive.")
    elif cfg.archive is not None:
        lines.append("The archive was not needed, and was not read.")
    if cfg.weights is not None or added is not None:
        lines.append(PASSING if added is None else NOMINAL)
    wanted = None if cfg.predict is None else read_new(model, as_path(cfg.predict), cfg)
    carry = _still_true(folder, kept, cfg) if in_place and added is None else set()
    inputs = [path for path in input_files(cfg) if path != run.folder.locate(ARCHIVE)]
    with new_run(cfg, batch, inputs, carry) as stage:
        if in_place:
            run.require_unreplaced()
        lines += _write_model(model, kept, wanted, stage, folder.path)
        if added is not None:
            lines += _write_extended(kept, run.kept, added, stage, folder.path)
            _write_roster(run, kept, added, stage)
    print(*lines, SCOPE, sep="\n")
    return model


def _proven(
    run: StoredRun, added: NewData | None, archive: Any, cfg: DictConfig
) -> tuple[KeptSet, Model]:
    """The run's own archive is the last resort, so that a covered refit stays "certified"."""
    options = _options(run.kept, cfg) if added is None or cfg.target is None else None

    def attempt(archive: Any, strict: bool) -> tuple[KeptSet, Model]:
        kept = run.kept
        if added is not None:
            kept = extended(kept, added, cfg, strict=strict, archive=archive)
            kept = replace(kept, model=calibrated_again(kept.model, run.roster))
            archive = _with_batch(archive, added, kept)
        asked = options or _options(kept, cfg)
        model = refit(kept, archive=archive, strict=strict, **asked)
        by_class = run.roster and run.roster.groups is None and kept.region_map is None
        factors = asked["class_factors"] or (asked["group_factors"] if by_class else None)
        if model.calibration is None or factors:
            model = calibrated_again(model, run.roster, factors)
        return kept, model

    if archive is not None and cfg.archive is None:
        with suppress(UnprovenRefitError):
            return attempt(None, True)
    return attempt(archive, cfg.strict)


def _archive(run: StoredRun, cfg: DictConfig) -> Any:
    """A function that reads it, once, when it is first needed."""
    kept, named = run.kept, listed_paths(cfg.archive)
    if not named and run.archive_paths(cfg) is None:
        return None
    warn_if_missing(named)

    @cache
    def read() -> Archive:
        is_data = named and not any(map(rosters.FORMAT.recognises, named))
        if run.roster is not None and not (is_data and kept.source):
            paths = named or run.archive_paths(cfg) or []
            return for_refit(run.roster, gather(run.roster, kept.model, paths, cfg), cfg)
        known = kept
        if kept.source is None and not kept.ledger:  # earlier releases wrote it in the summary
            with suppress(InputError):
                known = replace(kept, source=run.source())
        own = named + listed_paths(cfg.add) * (len(named) == len(kept.batches))  # after a crash
        return read_archive(known, own, cfg)

    return read


def _write_roster(run: StoredRun, kept: KeptSet, added: NewData, stage: Path) -> None:
    """The archive is not read for this, so the roster holds what an update will add to it."""
    if run.roster is None:
        return
    try:
        roster = run.roster.with_batch(added, run.kept.n_total)
    except InputError as error:
        log.warning("%s So this run cannot be exported, or certified again.", error)
        return
    if (archive := run.folder.locate(ARCHIVE)).is_file():
        duplicate(archive, stage / ARCHIVE)
    if archive.is_file() or roster.settings["keep"]["archive"]:
        serials = np.append(roster.embedded, roster.serials[-len(added.X) :])
        earlier = [roster.embeddings.double()] if len(roster.embedded) else []
        roster = roster.holding(serials, torch.cat([*earlier, added.X.double()]))
    write_roster(roster, None, kept, stage)


def _with_batch(archive: Any, added: NewData, kept: KeptSet) -> Any:
    """The archive, followed by the batch that the kept set has just taken in."""

    def read() -> Archive:
        earlier, classes = archive(), kept.model.classes
        labels = np.array(classes)[known_targets(added.labels, classes).numpy()]
        more = np.ones(len(labels)) if added.weights is None else added.weights
        X = joined([earlier.X, StoredRows.of(added.X)]).scanned_by(earlier.X.n_jobs, False)
        weights = None if earlier.weights is None else np.append(earlier.weights, more)
        return earlier._replace(X=X, y=np.append(earlier.y, labels), weights=weights)

    return archive and read


def _options(kept: KeptSet, cfg: DictConfig) -> dict[str, Any]:
    options = {name: named_numbers(cfg[name]) for name in ("class_factors", "group_factors")}
    if cfg.target is not None:
        kind = "class_factors" if kept.region_map is None else "group_factors"
        if options[kind] is not None:
            raise InputError(f"Give {kind}, or a target to estimate them from, but not both.")
        options[kind] = _estimate(kept, read_new(kept.model, as_path(cfg.target), cfg).X)
    weights = None if cfg.weights is None else _read_weights(kept, cfg)
    return options | {"sample_weight": weights, "lam": cfg.lam, "device": choose_device(cfg.device)}


def _still_true(folder: RunFolder, kept: KeptSet, cfg: DictConfig) -> set[str]:
    """The files of the kept set's run that also hold for the new model."""
    reweighted = any(cfg[key] is not None for key in REWEIGHTING)
    if reweighted or cfg.lam not in (None, kept.lam):
        return {KEPT_SET, CERTIFICATE, SAMPLES, ADDED, ROSTER, ARCHIVE}
    return folder.own_files([KEPT_SET]) - {MODEL, PREDICTIONS, RESTORE}


def _write_model(
    model: Model, kept: KeptSet, wanted: NewData | None, stage: Path, folder: Path
) -> Iterator[str]:
    model.save(stage / MODEL)
    yield f"Model: {folder / MODEL}"
    if model.restore is not None:
        write_csv(stage / RESTORE, ["position"], zip(model.restore.tolist()))
        yield (
            f"Its objective is at most {model.excess:.3g} above the full data's. "
            f"The {len(model.restore):,} samples in doubt, by position: {folder / RESTORE}"
        )
    if wanted is not None:
        yield from write_predictions(model, wanted, kept, stage, folder)


def _estimate(kept: KeptSet, X: Tensor) -> dict[Any, float]:
    estimates = kept.estimate_factors(X)
    kind, assumption = (
        ("Class", "the classes'") if kept.region_map is None else ("Region", "the regions'")
    )
    print(
        f"{kind} factors, from {len(X):,} unlabelled samples. These are estimates, and assume "
        f"that only {assumption} shares have changed:"
    )
    shift = kept.shift
    covered: dict[Any, tuple[float, float]] = {}
    if isinstance(shift, RegionShift):
        covered = dict(enumerate(zip(shift.low.tolist(), shift.high.tolist(), strict=True)))
    outside = []
    for name, (factor, low, high) in estimates.items():
        least, most = covered.get(name, (0, math.inf))
        note = "" if least <= factor <= most else f", outside the covered {least:g} to {most:g}"
        print(f"  {name}: {factor:.2f} (95% interval: {low:.2f} to {high:.2f}){note}")
        outside += [str(name)] if note else []
    if outside:
        print(f"The certificate does not cover region {', '.join(outside)}, so the guard must try.")
    return {name: estimate.factor for name, estimate in estimates.items()}


def _write_extended(
    kept: KeptSet, earlier: KeptSet, added: NewData, stage: Path, folder: Path
) -> Iterator[str]:
    assert added.labels is not None
    kept.save(stage / KEPT_SET)
    positions, stays = range(earlier.n_total, kept.n_total), set(kept.indices.tolist())
    columns = (
        added.ids or default_ids(earlier.ids, positions),
        added.labels.tolist(),
        [place in stays for place in positions],
        positions,
    )
    write_csv(stage / ADDED, ["id", "label", "keep", "position"], zip(*columns, strict=True))
    yield f"Kept set, with {len(positions):,} samples added: {folder / KEPT_SET}"
    yield f"Which of them to keep: {folder / ADDED}. {HAZARD}"


def _read_weights(kept: KeptSet, cfg: DictConfig) -> dict[str, float]:
    layout = replace(list_layout(kept.model, cfg), label=None, id="id", weight="weight")
    table = read_table(as_path(cfg.weights), layout)
    assert table.weights is not None
    return dict(zip(map(from_text, table.ids or ()), table.weights.tolist(), strict=True))


def main() -> None:
    run_job("refit", refit_from_files)
