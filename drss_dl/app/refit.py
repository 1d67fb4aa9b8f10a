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
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import moved
from drss_dl._support.parallel import check_jobs
from drss_dl._support.storage import digest_file, digest_tensors
from drss_dl.app.export import find_source
from drss_dl.app.hydra_job import identify, new_run, output_folder, run_job
from drss_dl.app.overrides import named_numbers
from drss_dl.app.settings import check_switch, input_files, listed_paths
from drss_dl.app.spreadsheet import from_text, write_csv
from drss_dl.app.stability import sure_to_be
from drss_dl.keeping.archive import Archive
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import default_ids, known_targets
from drss_dl.keeping.refit import refit
from drss_dl.keeping.score_range import why_no_ranges
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.runs.folder import RunFolder, kept_set_path
from drss_dl.runs.names import ADDED, CERTIFICATE, KEPT_SET, MODEL, PREDICTIONS, RESTORE, SAMPLES
from drss_dl.screening.certificate import HAZARD, SCOPE
from drss_dl.shifts import RegionShift
from drss_dl.sources.archive import read_archive, warn_if_missing
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import NewData, source_named
from drss_dl.sources.tables.reader import read_table
from drss_dl.sources.tables.schema import Layout

log = logging.getLogger(__name__)

REWEIGHTING = ("class_factors", "group_factors", "weights", "target")
READ_BY = {
    "dataset.text": ["text"],
    "dataset.image": ["images"],
    "backbone.weights": ["text", "images"],
}
ASSURANCES = {
    "certified": "The certificate covers these sample weights, so this is the full data's model.",
    "checked": "A check found that no deleted sample matters, so this is the full data's model.",
    "unproven": "This model is UNPROVEN: deleted samples may matter.",
}


def refit_from_files(cfg: DictConfig) -> Model:
    if OmegaConf.is_missing(cfg, "kept"):
        raise InputError(f"Set kept=... to a run's folder, or to its {KEPT_SET}.")
    source, folder = kept_set_path(as_path(cfg.kept)), output_folder(cfg)
    for key in ("strict", "allow_repeat"):
        check_switch(cfg, key)
    folder.require_writable()
    digest = digest_file(source) if source.is_file() else ""
    kept = earlier = load_kept_set(source)
    in_place = source.resolve() == folder.locate(KEPT_SET).resolve()
    added = None if cfg.add is None else _read(kept.model, as_path(cfg.add), cfg, labelled=True)
    batch = (
        ""
        if added is None
        else digest_tensors({"X": added.X}, str(np.asarray(added.labels).tolist()))
    )
    if in_place and folder.was_interrupted(identify(cfg, batch)):
        added = None  # the first try took it in
    if added is not None and added.weights is None and _weighs_unevenly(kept):
        log.warning(
            "The added samples each weigh 1, since they come without weights, and class_weight "
            "does not reach them. The earlier ones keep the weights that they were trained with."
        )
    start, archive = time.perf_counter(), _archive(kept, source, cfg)
    if added is not None:
        kept = kept.extend(
            added.X,
            added.labels,
            added.ids,
            share=cfg.keep.share,
            sample_weight=added.weights,
            strict=cfg.strict,
            allow_repeat=cfg.allow_repeat,
            archive=archive,
        )
    model = _fit(kept, cfg, archive if added is None else _with_batch(archive, added, kept))
    merged = f", and the means of {kept.n_merged:,} more," if kept.n_merged else ""
    lines = [
        ASSURANCES[model.assurance],
        f"Refitted from {len(kept):,} of {kept.n_total:,} samples{merged} "
        f"in {time.perf_counter() - start:.2f} s.",
    ]
    if archive is not None:
        lines.append(
            f"{model.n_fetched:,} deleted samples came back from the archive."
            if archive.cache_info().currsize
            else "The archive was not needed, and was not read."
        )
    wanted = None if cfg.predict is None else _read(model, as_path(cfg.predict), cfg)
    carry = _still_true(folder, kept, cfg) if in_place and added is None else set()
    with new_run(cfg, batch, input_files(cfg), carry) as stage:
        if in_place and digest_file(folder.locate(KEPT_SET)) != digest:
            raise InputError(f"Another command has replaced {source}. Run this one again.")
        lines += _write_model(model, kept, wanted, stage, folder.path)
        if added is not None:
            lines += _write_extended(kept, earlier, added, stage, folder.path)
    print(*lines, SCOPE, sep="\n")
    return model


def _weighs_unevenly(kept: KeptSet) -> bool:
    return bool((kept.nominal_weights != 1).any()) or kept.heaviest_removed > 1


def _archive(kept: KeptSet, source: Path, cfg: DictConfig) -> Any:
    """A function that reads it, once, when it is first needed."""
    if not (paths := listed_paths(cfg.get("archive"))):
        return None
    check_jobs(cfg.n_jobs)
    warn_if_missing(paths)

    @cache
    def read() -> Archive:
        known = kept
        if kept.source is None and not kept.ledger:  # earlier releases wrote it in the summary
            with suppress(InputError):
                known = replace(kept, source=find_source(kept, source))
        own = paths + listed_paths(cfg.add) * (len(paths) == len(kept.batches))  # after a crash
        return read_archive(known, own, cfg)

    return read


def _with_batch(archive: Any, added: NewData, kept: KeptSet) -> Any:
    """The archive, followed by the batch that the kept set has just taken in."""

    def read() -> Archive:
        earlier, classes = archive(), kept.model.classes
        labels = np.array(classes)[known_targets(added.labels, classes).numpy()]
        weights = np.ones(len(labels)) if added.weights is None else added.weights
        X = joined([earlier.X, StoredRows.of(added.X)]).scanned_by(earlier.X.n_jobs, False)
        return earlier._replace(
            X=X, y=np.append(earlier.y, labels), weights=np.append(earlier.weights, weights)
        )

    return archive and read


def _fit(kept: KeptSet, cfg: DictConfig, archive: Any) -> Model:
    options = {name: named_numbers(cfg[name]) for name in ("class_factors", "group_factors")}
    options |= {"lam": cfg.lam, "strict": cfg.strict}
    if cfg.target is not None:
        kind = "class_factors" if kept.region_map is None else "group_factors"
        if options[kind] is not None:
            raise InputError(f"Give {kind}, or a target to estimate them from, but not both.")
        options[kind] = _estimate(kept, _read(kept.model, as_path(cfg.target), cfg).X)
    weights = None if cfg.weights is None else _read_weights(as_path(cfg.weights))
    return refit(kept, weights, archive=archive, device=choose_device(cfg.device), **options)


def _still_true(folder: RunFolder, kept: KeptSet, cfg: DictConfig) -> set[str]:
    """The files of the kept set's run that also hold for the new model."""
    reweighted = any(cfg[key] is not None for key in REWEIGHTING)
    if reweighted or cfg.lam not in (None, kept.lam):
        return {KEPT_SET, CERTIFICATE, SAMPLES, ADDED}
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
        predicted = model.predict(wanted.X)
        stable: list[Any] = [""] * len(predicted)
        if not why_no_ranges(kept):  # a refit outside the shift may disagree with all within it
            stable = sure_to_be(kept, moved(wanted.X, model.coef.device), predicted).tolist()
        rows = zip(wanted.ids or range(len(predicted)), predicted.tolist(), stable, strict=True)
        write_csv(stage / PREDICTIONS, ["id", "prediction", "stable"], rows)
        yield f"{len(predicted):,} predictions: {folder / PREDICTIONS}"
        yield why_no_ranges(kept) or f"No covered shift can change {sum(stable):,} of them."


def _read(model: Model, path: Path, cfg: DictConfig, labelled: bool = False) -> NewData:
    kind = model.encoder.kind if model.encoder else "table"
    for key, kinds in READ_BY.items():
        if OmegaConf.select(cfg, key) is not None and kind not in kinds:
            log.warning(
                "%s has no effect: this model was not trained on %s.", key, " or ".join(kinds)
            )
    return source_named(kind).load_new(model, path, cfg, labelled)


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


def _read_weights(path: Path) -> dict[str, float]:
    table = read_table(path, Layout(label=None, id="id", weight="weight", features=[], header=True))
    assert table.weights is not None
    return dict(zip(map(from_text, table.ids or ()), table.weights.tolist(), strict=True))


def main() -> None:
    run_job("refit", refit_from_files)
