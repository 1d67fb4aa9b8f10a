"""The `update` command: new samples, corrected labels and erasures, as one new run."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from drss_dl._support.errors import InputError, UnprovenRefitError
from drss_dl._support.storage import digest_file, write_json
from drss_dl.app.calibrating import calibrated_again, remarks_on
from drss_dl.app.changes import (
    Changes,
    extended,
    fitted_in,
    read_new,
    read_revisions,
    spelt_like,
    warn_of_plain_weights,
)
from drss_dl.app.erasure import forget_in_cache, what_forgetting_means
from drss_dl.app.hydra_job import identify, new_run, output_folder, run_job
from drss_dl.app.outputs import Summary, write_outputs
from drss_dl.app.recertify import screen_again, training_config
from drss_dl.app.sample_list import write_samples
from drss_dl.app.settings import check_switch, input_files
from drss_dl.app.spreadsheet import write_csv
from drss_dl.app.stored_run import StoredRun, write_roster
from drss_dl.app.summary_text import ASSURANCES, facts, print_facts
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.names import known_targets
from drss_dl.keeping.revise import located, never_needed, refitted, revised
from drss_dl.runs.names import ARCHIVE, KEPT_SET, MODEL, REPORT, RESTORE, SAMPLES, SETTINGS, SUMMARY
from drss_dl.screening.certificate import SCOPE
from drss_dl.sources.gathering import archive_of, gather
from drss_dl.sources.roster import HELD_OUT, Roster
from drss_dl.sources.settings import as_path

CHANGES = ("add", "relabel", "forget")
Publish = Callable[[], AbstractContextManager[Path]]


def update(cfg: DictConfig) -> Summary | None:
    for key in ("strict", "allow_repeat", "progress"):
        check_switch(cfg, key)
    run, folder = StoredRun.named_by(cfg), output_folder(cfg)
    if all(cfg[key] is None for key in CHANGES):
        raise InputError("Set add=..., relabel=... or forget=..., or several of them.")
    inputs = [path for path in input_files(cfg) if path != run.folder.locate(ARCHIVE)]
    folder.check([KEPT_SET, MODEL, SAMPLES, SUMMARY], inputs)
    files = [as_path(cfg[key]) for key in CHANGES if cfg[key] is not None]
    work = " ".join(digest_file(path) for path in files if path.is_file())
    if run.is_in(folder) and folder.was_interrupted(identify(cfg, work)):
        folder.finish()
        print(f"An earlier try had already made this update, in {folder.path}.")
        return None
    changes, paths, roster = read_revisions(run.kept.model, cfg), run.archive_paths(cfg), run.roster
    if roster is None and paths:
        roster, paths = run.roster_from_data(paths[0], cfg), paths[:1]
    erased = what_forgetting_means(run, roster, changes.forget, cfg)  # which also checks the ids
    own_settings = {name for name in folder.own_files() if name.startswith(f"{SETTINGS['train']}/")}

    def before_turn() -> None:
        if run.is_in(folder):
            run.require_unreplaced()
        forget_in_cache(roster, changes.forget, cfg)

    in_place = run.is_in(folder)
    publish = partial(
        new_run,
        cfg,
        work,
        inputs,
        own_settings if in_place else (),
        discard=in_place and bool(changes.forget),
        before_turn=before_turn,
    )
    if roster is not None and paths is not None:
        summary, lines = _with_archive(run, roster, changes, paths, cfg, publish)
    else:
        summary, lines = _by_guard(run.kept, roster, changes, cfg, publish)
    print_facts(lines | erased, SCOPE)
    return summary


def _applied(
    kept: KeptSet, roster: Roster | None, changes: Changes, cfg: DictConfig, new_classes: bool
) -> tuple[Roster | None, Changes]:
    """The roster after the update, and the changes with the batch, spelt as the run spells."""

    def admit(labels: Any) -> np.ndarray:
        if not new_classes:
            known_targets(labels, kept.model.classes)
        return spelt_like(labels, kept.model.classes)

    names, labels = list(changes.relabel), list(changes.relabel.values())
    rows = None if roster is None else roster.rows_of(names)
    labels = admit(labels).tolist() if labels else []
    added = (
        None
        if cfg.add is None
        else read_new(kept.model, as_path(cfg.add), cfg, lambda new: admit(new.labels))
    )
    if added is not None and (both := set(added.ids or ()) & {*names, *changes.forget}):
        raise InputError(f"The id {min(both)!r} is to be added, and also forgotten or relabelled.")
    changes = Changes(changes.forget, dict(zip(names, labels, strict=True)), added)
    if roster is None or rows is None:
        return None, changes
    later = roster.relabelled(rows, labels).without(roster.rows_of(changes.forget))
    if added is None or added.record is None:
        return later, changes
    if added.record["sha256"] in (part["sha256"] for part in roster.parts) and not cfg.allow_repeat:
        raise InputError(
            f"The run has already taken in {cfg.add}. To count it again, set allow_repeat to true."
        )
    added = fitted_in(added, roster, roster.starts[-1])
    return later.with_batch(added, kept.n_total), changes._replace(added=added)


def _with_archive(
    run: StoredRun,
    roster: Roster,
    changes: Changes,
    paths: list[Path],
    cfg: DictConfig,
    publish: Publish,
) -> tuple[Summary, dict[str, str]]:
    kept, settings = run.kept, training_config(run.kept, roster, cfg)
    parts = gather(roster.without(roster.rows_of(changes.forget)), kept.model, paths, cfg)
    later, changes = _applied(kept, roster, changes, cfg, new_classes=True)
    assert later is not None
    if changes.added is not None:
        parts.append((later.serials[-len(changes.added.X) :], changes.added.X))
    later = replace(later.renumbered(), settings=later.settings | {"keep": dict(settings.keep)})
    screening = screen_again(kept, later, parts, settings)
    could_go = never_needed(kept).index_fill(0, kept.deleted_indices, True)
    could_go = could_go if kept.means is None else could_go & (kept.means.members == 0)
    before = roster.serials[np.isin(roster.positions, could_go.nonzero()[:, 0])]
    train = later.splits.train
    was, now = np.isin(later.serials[train], before), screening.certificate.removable.cpu().numpy()
    old = later.serials[train] < roster.starts[-1]
    classes = [name for name in screening.certificate.classes if name not in kept.model.classes]
    counts = _counts(changes) | {
        "n_now_needed": int((was & ~now).sum()),
        "n_now_removable": int((old & ~was & now).sum()),
        "new_classes": classes,
    }
    archive = archive_of(later, parts) if settings.keep.archive else None
    summary = write_outputs(
        screening, None, settings, publish, (later, archive), {"update": counts}
    )
    lines = {"Changed": _described(counts), "Model": "exact, and certified again"}
    lines["Verdicts"] = (
        f"{counts['n_now_needed']:,} of the removable samples are now needed, and are back in the "
        f"kept set; {counts['n_now_removable']:,} of the needed ones can now go"
    )
    return summary, lines | facts(summary) | {"Files": f"{output_folder(cfg).path} (open {REPORT})"}


def _by_guard(
    kept: KeptSet, roster: Roster | None, changes: Changes, cfg: DictConfig, publish: Publish
) -> tuple[Summary, dict[str, str]]:
    def positions(ids: list[str]) -> list[int]:
        if roster is None:
            return located(kept, ids)
        return list(roster.positions[roster.rows_of(ids)].tolist())

    later, changes = _applied(kept, roster, changes, cfg, new_classes=False)
    fixes = zip(positions(list(changes.relabel)), changes.relabel.items(), strict=True)
    relabel = {
        at: (name, kept.model.classes.index(to)) for at, (name, to) in fixes if at != HELD_OUT
    }
    result = revised(kept, [at for at in positions(changes.forget) if at != HELD_OUT], relabel)
    try:
        if changes.added is None:
            result = refitted(result, cfg.strict, None)
        else:
            warn_of_plain_weights(kept, changes.added)
            result = extended(result, changes.added, cfg, strict=cfg.strict)
    except UnprovenRefitError as error:
        raise UnprovenRefitError(
            f"Nothing was changed. {error} Here that is archive=..., the run's {ARCHIVE} or its "
            "data, or else strict=false."
        ) from None
    model, counts = calibrated_again(result.model, later), _counts(changes)
    result = replace(result, model=model)
    sizes = {"n_train": result.n_total - len(result.forgotten), "n_kept": len(result)}
    summary = {"screened": "samples", "assurance": model.assurance, "lam": result.lam} | sizes
    summary |= {"n_merged": result.n_merged, "update": counts, "scope": SCOPE}
    with publish() as stage:
        result.save(stage / KEPT_SET)
        model.save(stage / MODEL)
        write_json(stage / SUMMARY, summary)
        if later is not None:
            write_roster(later, None, result, stage)
            write_samples(stage / SAMPLES, later, result)
        if model.restore is not None:
            write_csv(stage / RESTORE, ["position"], zip(model.restore.tolist()))
    lapsed = "it has lapsed, since only an update with the archive certifies again"
    return summary, {
        "Changed": _described(counts),
        "Model": " ".join([ASSURANCES[model.assurance], *remarks_on(model)]),
        "Certificate": lapsed if result.shift is None else "its guarantee still holds",
        "Kept": f"{sizes['n_kept']:,} of {sizes['n_train']:,} samples",
        "Files": str(output_folder(cfg).path),
    }


def _counts(changes: Changes) -> dict[str, Any]:
    return {
        "n_added": 0 if changes.added is None else len(changes.added.X),
        "n_relabelled": len(changes.relabel),
        "n_forgotten": len(changes.forget),
    }


def _described(counts: dict[str, Any]) -> str:
    words = "{n_added:,} added, {n_relabelled:,} relabelled, {n_forgotten:,} forgotten"
    classes = ", ".join(map(str, counts.get("new_classes", ())))
    return words.format(**counts) + (classes and f"; new classes: {classes}")


def main() -> None:
    run_job("update", update)
