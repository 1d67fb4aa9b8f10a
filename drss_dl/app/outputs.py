"""The files of a training run."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.storage import write_json, write_text
from drss_dl.app.breakdown import breakdown
from drss_dl.app.calibrating import first_calibrated
from drss_dl.app.hydra_job import new_run, output_folder
from drss_dl.app.overrides import named_numbers
from drss_dl.app.report.page import render_report
from drss_dl.app.sample_list import write_samples
from drss_dl.app.scoring import calibration_rows, probe_accuracy
from drss_dl.app.screening import Screening
from drss_dl.app.settings import input_files, trains_head
from drss_dl.app.shifts import described, with_settings
from drss_dl.app.spreadsheet import write_csv
from drss_dl.app.stability import proven_right
from drss_dl.app.stored_run import write_roster
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.keeping.keep import held_out_counts, keep
from drss_dl.keeping.kept_set import KeptSet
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
)
from drss_dl.screening.audit import AuditReport
from drss_dl.screening.certificate import SCOPE, TIMED_OUT, Certificate, FeatureCertificate
from drss_dl.shifts.groups import plain_groups
from drss_dl.sources.gathering import archive_of, is_own_archive
from drss_dl.sources.roster import Roster
from drss_dl.sources.settings import as_path
from drss_dl.sources.splits import shares_of

RESERVE = 0.02  # by default, where a head is trained
WORTH_MERGING = 0.15  # the share of the samples inside the margin
LISTED_COLUMNS = 200
REMEMBERED = ("S", "rule", "effort", "time_limit", "multi_class", "memory_limit")  # for updates
Summary = dict[str, Any]
Rosters = tuple[Roster, Roster | None]  # the second is the archive


def check_outputs(cfg: DictConfig) -> None:
    """Refuse, before the long work, a folder that cannot take the results."""
    own = [KEPT_SET, MODEL, SAMPLES, ROSTER, *[ARCHIVE] * bool(cfg.keep.get("archive", True))]
    own = own if cfg.screen == "samples" else [FEATURES]
    output_folder(cfg).check([CERTIFICATE, SUMMARY, REPORT, *own], input_files(cfg))


def write_outputs(
    run: Screening,
    found: AuditReport | None,
    cfg: DictConfig,
    publish: Callable[[], AbstractContextManager[Path]] | None = None,
    rosters: Rosters | None = None,
    more: Summary | None = None,
) -> Summary:
    """The last three are an update's."""
    certificate, data = run.certificate, run.data
    summary = _summarise(run, found, cfg) | (more or {})
    kept = _kept_set(run, certificate, cfg) if isinstance(certificate, Certificate) else None
    if kept is not None and rosters is None:
        split = {"split": shares_of(cfg), "seed": cfg.seed, "rows": data.split.digest}
        split["places"] = data.split.packed
        kept = replace(kept, source=data.source | split | {"fingerprint": kept.fingerprint})
    summary["timed_out"] = timed_out = getattr(certificate, "timed_out", False)
    searches = certificate.rule == "best" and not timed_out
    proven = None if kept is None else proven_right(run, kept, cfg.effort * searches)
    summary |= breakdown(run, proven)
    summary["least_test_accuracy"] = None if proven is None else float(proven.mean())
    with (publish or partial(new_run, cfg, certificate.fingerprint, input_files(cfg)))() as stage:
        certificate.save(stage / CERTIFICATE)
        if isinstance(certificate, Certificate) and kept is not None:
            roster, archive = rosters or _rosters(run, kept, cfg)
            rows = calibration_rows(data)
            roster = roster.holding(roster.serials[rows], run.embeddings[rows])
            write_roster(roster, archive, kept, stage)
            write_samples(stage / SAMPLES, roster, kept, certificate)
            summary |= _write_kept_set(run, certificate, kept, stage)
            advice = TIMED_OUT if timed_out else certificate.advice
            summary["advice"] = with_settings(advice, certificate.shift, cfg)
            summary["bytes_archive"] = (stage / ARCHIVE).stat().st_size if archive else 0
            summary["has_shards"] = is_own_archive(roster.parts[0])
            summary["source"] = kept.source and {
                key: value for key, value in kept.source.items() if key != "places"
            }
        elif isinstance(certificate, FeatureCertificate):
            summary |= _write_features(run, certificate, stage)
        write_text(stage / REPORT, render_report(run, summary, cfg, output_folder(cfg).path))
        write_json(stage / SUMMARY, summary)
    return summary


def _summarise(run: Screening, found: AuditReport | None, cfg: DictConfig) -> Summary:
    certificate, data = run.certificate, run.data
    scored = run.scored
    names, counts = np.unique(run.labels, return_counts=True)
    truth = data.labels[run.trials[scored].rows]
    table = data.columns if cfg.dataset.kind == "table" else None
    summary: Summary = {
        "screened": certificate.UNIT,
        "data": _data_name(cfg),
        "n_train": len(run.ids),
        "n_held_out": len(data.labels) - len(run.ids),
        "n_features": run.X.shape[1],
        "classes": dict(zip(map(str, names.tolist()), counts.tolist(), strict=True)),
        "columns": table
        and {
            "count": len(table.names),
            "used": table.names[:LISTED_COLUMNS],
            "left_out": data.left_out,
        },
        "n_removable": certificate.n_removable,
        "screening_rate": certificate.rate,
        "paper_rate": certificate.paper_rate,
        "validation_accuracy": run.accuracy("validation"),
        "test_accuracy": run.accuracy("test"),
        "accuracy": run.accuracy(scored),
        "accuracy_method": run.trials[scored].method,
        "probe_accuracy": probe_accuracy(data, run.trials[scored].rows, cfg),
        "n_scored": len(truth),
        "majority_accuracy": float((truth == names[counts.argmax()]).mean()),
        "lam": certificate.lam,
        "S": float(cfg.S),
        "shift": described(certificate.shift, data.groups is None),
        "rule": certificate.rule,
        "trains_head": trains_head(cfg),
        "lam_is_auto": cfg.lam == "auto",
        "class_weighted": cfg.get("class_weight") is not None,
        "notes": dict(data.notes),
        "hints": [*data.hints, *_merging_hint(certificate)],
        "scope": SCOPE,
    }
    if found is not None:
        figures = "violations", "ceiling", "max_difference", "n_weights"
        summary["audit"] = {name: getattr(found, name) for name in figures}
    return summary


def _merging_hint(certificate: Certificate | FeatureCertificate) -> list[str]:
    if not isinstance(certificate, Certificate) or certificate.merge or certificate.kernel:
        return []
    share = (certificate.margins < 1 - CLEARANCE).double().mean().item()
    if share < WORTH_MERGING or certificate.loss != "hinge":
        return []
    needs = "" if plain_groups(certificate.shift) else ", with shift=group or shift=regions,"
    return [
        f"{share:.0%} of the samples lie inside the margin, and keep.merge=true{needs} can replace "
        "many of them by a few means"
    ]


def _data_name(cfg: DictConfig) -> str:
    own = cfg.dataset
    if place := own.get("path") or own.get("root"):
        return str(place)
    return str(own.source._target_).rpartition(".")[2]


def _kept_set(run: Screening, certificate: Certificate, cfg: DictConfig) -> KeptSet:
    numbered = all(name == str(position) for position, name in enumerate(run.ids))
    reserve = RESERVE * trains_head(cfg) if cfg.keep.reserve is None else cfg.keep.reserve
    kept = keep(
        certificate,
        run.X,
        run.labels,
        None if numbered else run.ids,
        share=cfg.keep.share,
        reserve=reserve,
        seed=cfg.seed,
        encoder=run.encoder,
        feature_names=run.feature_names,
    )
    precomputed = certificate.kernel is not None and certificate.kernel.name == "precomputed"
    columns = None if precomputed else run.data.columns
    model = replace(kept.model, columns=columns, layout=run.data.source.get("layout"))
    model = replace(model, layout=model.layout and model.layout | {"labels": None})
    model = model if precomputed else first_calibrated(model, run)
    predicted = np.concatenate([trial.predicted[0] for trial in run.trials.values()])
    truth = run.data.labels[np.concatenate([trial.rows for trial in run.trials.values()])]
    return replace(kept, model=model, held_out=held_out_counts(model, predicted, truth))


def _rosters(run: Screening, kept: KeptSet, cfg: DictConfig) -> Rosters:
    wanted, kernel = bool(cfg.keep.get("archive", True)), kept.model.kernel
    class_weight = named_numbers(cfg.get("class_weight"))
    settings = {key: cfg.get(key) for key in REMEMBERED} | {
        "class_weight": class_weight,
        "group_weight": named_numbers(cfg.get("group_weight")),
        "cache_dir": str(as_path(cfg.cache_dir).absolute()),
        "dataset": {"path": _data_name(cfg)},
        "keep": {"archive": wanted},
        "report": OmegaConf.to_container(cfg.report, resolve=True),
    }
    roster = Roster.of(run.data, kept.model, run.certificate.shift, settings)
    if not wanted or is_own_archive(roster.parts[0]) or (kernel and kernel.name == "precomputed"):
        return roster, None
    return roster, archive_of(roster, [(roster.serials, run.embeddings)])


def _write_kept_set(
    run: Screening, certificate: Certificate, kept: KeptSet, folder: Path
) -> Summary:
    kept.save(folder / KEPT_SET)
    kept.model.save(folder / MODEL)
    merged = [] if kept.means is None else kept.means.positions.tolist()
    sizes = run.data.source_bytes[run.data.split.train]
    return {
        "loss": certificate.loss,
        "multi_class": certificate.multi_class,
        "n_outside_margin": int((certificate.margins > 1 + CLEARANCE).sum()),
        "n_on_margin": int(((certificate.margins - 1).abs() <= CLEARANCE).sum()),
        "n_inside_margin": int((certificate.margins < 1 - CLEARANCE).sum()),
        "merge": certificate.merge,
        "n_merged": kept.n_merged,
        "n_kept": len(kept),
        "n_reserve": 0 if kept.reserved is None else int(kept.reserved.sum()),
        "unguarded": kept.unguarded,
        "bytes_total": round(sizes.sum()),
        "bytes_saved": round(sizes[certificate.removable.cpu().numpy()].sum()),
        "bytes_merged": round(sizes[merged].sum()),
        "bytes_kept_set": (folder / KEPT_SET).stat().st_size,
    }


def _write_features(run: Screening, certificate: FeatureCertificate, folder: Path) -> Summary:
    coef = certificate.coef.reshape(-1, len(certificate.removable))
    largest = coef.gather(0, coef.abs().argmax(0)[None])[0]  # over the classes
    rows = zip(
        run.feature_names or (), largest.tolist(), certificate.removable.tolist(), strict=True
    )
    write_csv(folder / FEATURES, ["feature", "coefficient", "removable"], rows)
    return {"loss": "squared_hinge", "lam_max": certificate.lam_max}
