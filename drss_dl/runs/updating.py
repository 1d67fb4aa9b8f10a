"""A run's update: one change of its roster, and then a new certificate or else a proven model."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.errors import InputError, UnprovenRefitError
from drss_dl._support.names import known_targets
from drss_dl._support.storage import as_path, digest_file
from drss_dl.formats.tables.content import Content, Source
from drss_dl.keeping.archive import Verified, lacking, verified
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.placing import placed_again, without_samples
from drss_dl.keeping.renewal import SEARCH, lapse_of, why_never_renewed
from drss_dl.keeping.renewed_certificate import certificate_of
from drss_dl.keeping.traces import hidden_words, moved_centers, still_named
from drss_dl.keeping.update import Gather, roster_after, update
from drss_dl.rows.copies import first_equal_rows
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.corrections import labels_from
from drss_dl.runs.erasure import (
    erase_traces,
    forget_in_cache,
    holds_forgotten,
    untouched,
    what_forgetting_means,
)
from drss_dl.runs.evaluation import evaluated
from drss_dl.runs.familiarity import with_reach
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.label_check import carried_over
from drss_dl.runs.names import (
    ARCHIVE,
    CERTIFICATE,
    KEPT_SET,
    MODEL,
    PREVIOUS,
    SAMPLES,
    SETTINGS,
    SUMMARY,
    SUSPECTS,
)
from drss_dl.runs.publishing import Destination, held_out_of, identify, write_state, write_summary
from drss_dl.runs.reading import stays_on_disk
from drss_dl.runs.requests import Options, archive_of, ids_from, is_path, split_like
from drss_dl.runs.screening import screen
from drss_dl.runs.settings import Settings, cache_folder, files_named
from drss_dl.runs.shifts import described
from drss_dl.runs.stored import Stored
from drss_dl.runs.summary import of_kept_set
from drss_dl.runs.suspects import Suspects
from drss_dl.runs.training import write_run
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.amending import classes_in
from drss_dl.samples.archive import Archive
from drss_dl.samples.change import Change
from drss_dl.samples.kinds import identified
from drss_dl.samples.locating import MissingSourceError
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster
from drss_dl.samples.samples import Samples
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.certifier import check_time_limit
from drss_dl.screening.problems import Method

log = logging.getLogger(__name__)
OWN_SETTINGS = ("effort", "time_limit", "keep", "cache_dir")  # which are otherwise as before


class Asked(NamedTuple):
    """The arguments of `Run.update`."""

    add: Source | None
    relabel: Any
    forget: Any
    archive: Any
    strict: bool
    allow_repeat: bool
    settings: Mapping[str, Any]

    @property
    def identity(self) -> str:
        """The same for two tries at one update, although the first may have changed the run."""
        contents = (
            own.sha256
            if isinstance(own, Content)
            else digest_file(path)
            if is_path(own) and (path := as_path(own)).is_file()
            else own
            for own in self[:3]
        )
        return identify(*contents, *self[4:])


def update_run(
    source: RunFolder, name: str, asked: Asked, folder: RunFolder, in_place: bool
) -> dict[str, str]:
    """From the kept set of this name. It returns what there is to say of forgotten samples."""
    is_done = in_place and folder.was_interrupted(asked.identity)
    if in_place:
        folder.finish()
    if is_done:
        return {"Changed": "nothing more, since an earlier try had already made this update"}
    stored, given = Stored.open(source, name), dict(asked.settings)
    stored = replace(stored, is_behind=stored.is_behind or stored.archive_has_forgotten())
    own = {
        key: value
        for key in OWN_SETTINGS
        if (value := _without_nulls(given.pop(key, None))) not in (None, {})
    }
    options = Options.of({"progress": True} | given)
    settings = stored.settings_with(own, options.work)
    named = files_named(*filter(is_path, asked[:3]), asked.archive, options.work.weights)
    replaced = [stored.archive, source.locate(SUSPECTS)]
    inputs = [path for path in named if not any(own and _is_same(path, own) for own in replaced)]
    folder.check([KEPT_SET, MODEL, SAMPLES, SUSPECTS, SUMMARY], inputs)
    roster, layout = (
        stored.kept.roster,
        stored.kept.model.intake.list_layout(options.dataset.get("encoding")),
    )
    ids = ids_from(asked.forget, layout)
    rows = roster.find(ids)  # forgetting a sample twice is no error
    forget = [
        name for name, row in zip(ids, rows, strict=True) if row == UNKNOWN or roster.is_live[row]
    ]
    change = Change(
        None, labels_from(asked.relabel, layout, stored), forget, allow_repeat=asked.allow_repeat
    )
    erased = roster_after(stored.kept, change)  # which also checks the ids
    options = options._replace(work=settings.work)
    archive = archive_of(stored, asked.archive, options)
    if asked.add is not None:
        change = change._replace(
            add=_read_batch(stored, asked.add, options, settings, archive is not None)
        )
    caches = {
        settings.work.cache_dir,
        cache_folder(stored.settings.get("cache_dir")),
        cache_folder(None),
    }
    erase = partial(erase_traces, stored.kept, erased, ids, folder, filter(None, caches))
    is_erasing = bool(ids or stored.is_behind)
    if not (change.add or change.relabel or forget or stored.is_behind or not in_place):
        erase()
        return {"Changed": "nothing, since there was nothing left to change"}
    if is_erasing and in_place:
        _require_no_review(stored, source.locate(SUSPECTS), named)
    remarks = what_forgetting_means(stored, forget) if forget else {}
    discard = is_erasing and (in_place or holds_forgotten(folder, erased, ids))
    own_settings = {own for own in folder.own_files() if own.startswith(f"{SETTINGS['train']}/")}
    destination = Destination(
        folder, asked.identity, inputs, own_settings if in_place else (), discard
    )
    _apply(
        stored,
        change,
        archive,
        asked,
        settings,
        destination._replace(before_turn=erase) if is_erasing else destination,
    )
    if forget:
        others = [str(path) for path in files_named(asked.archive) if path != stored.archive]
        others += [] if in_place else [f"the run in {source.path}"]
        others += [f"the other runs in {folder.path / PREVIOUS}"] if folder.earlier() else []
        remarks["Not touched"] = untouched(stored, forget, others, filter(None, caches))
    return remarks


def _require_no_review(stored: Stored, path: Path, named: Sequence[Path]) -> None:
    """Forgetting keeps no earlier state, in which a person's work on the list could stay."""
    is_edited = stored.suspects and path.is_file() and digest_file(path) != stored.suspects.sha256
    if is_edited and not any(_is_same(path, own) for own in named):
        raise InputError(
            f"{path} has been edited, and forgetting would delete it. Give it as relabel too, or "
            "move it out of the run's folder."
        )


def _is_same(path: Path, other: Path) -> bool:
    return path.resolve() == other.resolve()


def _without_nulls(value: Any) -> Any:
    return (
        {key: own for key, own in value.items() if own is not None}
        if isinstance(value, Mapping)
        else value
    )


def _read_batch(
    stored: Stored, data: Any, options: Options, settings: Settings, has_archive: bool
) -> Samples:
    """Whatever can be refused is refused before the encoder runs."""
    kept, intake = stored.kept, stored.kept.model.intake
    roster, batch = kept.roster, intake.read(data, options.dataset, labelled=True)
    settings.check_class_count(len(classes_in(roster, batch.labels)[0]))
    if not (has_archive or kept.model.target) and len(kept.deleted_indices):
        known_targets(batch.labels, kept.model.classes)
    if roster.groups is not None and batch.groups is None and stored.shift is not None:
        raise InputError(
            "The run's samples have groups, and the added ones do not. Name their column with "
            "dataset.group or, for arrays, give a dict with the keys X, label and group."
        )
    batch = split_like(roster, identified(batch), kept.seed)
    return replace(batch, embeddings=intake.embed(batch, settings.work)[:].cpu())


def _apply(
    stored: Stored,
    change: Change,
    archive: Gather | None,
    asked: Asked,
    settings: Settings,
    destination: Destination,
) -> None:
    is_named, strict = asked.archive is not None, asked.strict
    kept, roster = stored.kept, roster_after(stored.kept, change)
    counts = {
        "n_added": len(change.add or ()),
        "n_relabelled": len(change.relabel),
        "n_forgotten": len(change.forget),
    }
    found = _gathered(stored, roster, archive, is_named)
    n, wanted = len(kept.roster), roster.is_live[: len(kept.roster)] & (kept.roster.split == TRAIN)
    is_whole, (known, roster) = not lacking(found, wanted), found
    if change.add is not None:
        known = Archive.joined([known, Archive(np.arange(n, len(roster)), change.add.embeddings)])
    if is_whole and stored.shift is not None:
        _certify(stored, roster, known, counts, settings, destination)
        return
    if is_named and not is_whole:
        raise InputError(f"The archive lacks {lacking(found, wanted):,} of the deleted samples.")
    own = replace(kept, share=settings.keep.least)
    if own.shift is None and own.lapsed_shift is None:
        own = replace(own, lapsed_shift=stored.shift)
    method = SEARCH._replace(
        effort=settings.effort, deadline=time.time() + check_time_limit(settings.time_limit)
    )
    try:
        whole = (lambda _: known) if is_whole and archive else None
        later = update(own, change, strict, whole, settings.device, method)
    except UnprovenRefitError as error:
        raise UnprovenRefitError(
            f"Nothing was changed. {error} Here that is archive=..., the run's {ARCHIVE} or its "
            "data, or else strict=false."
        ) from None
    about: dict[str, Any] = {"update": counts}
    if later.shift is None:
        about["lapse"] = _why_lapsed(later, kept, settings, method)
    _write_without_archive(stored, later, known, archive is not None, about, settings, destination)


def _why_lapsed(kept: KeptSet, earlier: KeptSet, settings: Settings, method: Method) -> str:
    if reason := why_never_renewed(kept):
        return reason
    assert kept.lapsed_shift is not None
    scale, share = lapse_of(kept, earlier, method, settings.device)
    smaller = scale and described(kept.lapsed_shift.scaled(scale), kept.roster.groups is None)
    return "; ".join(
        [
            "the guard cannot vouch for the deleted samples under the whole shift",
            f"it can if {smaller}" if smaller else "nor under a sixteenth of it",
            f"about keep.share={share:g} from the start would have done"
            if share
            else "keep.share=auto from the start would have left it more room",
        ]
    )


def _gathered(stored: Stored, roster: Roster, archive: Gather | None, is_named: bool) -> Verified:
    kept, found = stored.kept, stored.at_hand
    if archive is not None:
        try:
            found = archive(roster.is_live[: len(kept.roster)])
        except MissingSourceError as error:
            if is_named:
                raise
            log.warning("The run cannot be certified again. %s", error)
            found = archive(np.zeros(len(kept.roster), bool))
    return verified(kept, roster, found)


def _certify(
    stored: Stored,
    roster: Roster,
    known: Archive,
    counts: dict[str, Any],
    settings: Settings,
    destination: Destination,
) -> None:
    kept, regions = stored.kept, stored.kept.region_map
    assert stored.shift is not None
    if roster.nominal().isnan().any():
        raise InputError(
            "This kept set is too old to know its deleted samples' weights. Train again."
        )
    seen = (
        Archive.joined([known, Archive(kept.rows, kept.embeddings)])
        if counts["n_forgotten"] and not isinstance(known.X, StoredRows)
        else known
    )
    model = (
        hidden_words(kept.model, kept.roster, roster, seen) if counts["n_forgotten"] else kept.model
    )
    regions, roster = (
        regions and moved_centers(regions, kept.roster, roster, known),
        roster.renumbered(),
    )
    classes = roster.classes[: len(np.unique(roster.targets[roster.counted]))]
    settings.check_class_count(len(classes))
    X = known.X
    if isinstance(X, StoredRows):
        stays = roster.parts[0].shards and stays_on_disk(X, settings)
        X = X.scanned_by(settings.n_jobs, settings.progress) if stays else X[:]
    copies = first_equal_rows(
        X,
        roster.keys[known.rows]
        if roster.keys is not None and roster.keys[known.rows].all()
        else None,
    )
    data = TrainingData.of(
        roster, replace(known, X=X), len(classes), roster.nominal(), copies=copies
    )
    places, names = roster.grouping()
    shift = placed_again(stored.shift, np.array(names)[places[roster.counted]], regions)
    run = screen(roster, replace(model.intake, classes=classes), data, X, shift, settings)
    could_go = np.isin(roster.counted, kept.roster.counted[_could_go(kept)])
    now, is_old = run.certificate.removable.cpu().numpy(), roster.counted < len(kept.roster)
    counts |= {
        "n_now_needed": int((could_go & ~now).sum()),
        "n_now_removable": int((is_old & ~could_go & now).sum()),
        "new_classes": [name for name in classes if name not in kept.model.classes],
    }
    assert isinstance(run.certificate, Certificate)
    certificate = replace(run.certificate, origin=kept.origin and kept.origin | {"samples": None})
    followed = still_named(kept, roster)._replace(lam=None)
    suspects = _carried(stored, roster, known) if stored.has_learnt_labels else None
    write_run(
        replace(run, certificate=certificate, suspects=suspects, about={"update": counts}),
        settings,
        destination,
        followed,
        stored.has_learnt_labels,
    )


def _carried(stored: Stored, roster: Roster, known: Archive) -> Suspects | None:
    batch = known.only(known.rows >= len(stored.kept.roster))
    return stored.suspects and carried_over(stored.suspects, stored.kept, roster, batch)


def _could_go(kept: KeptSet) -> np.ndarray:
    """The positions of the samples that were removable, or deleted without being merged."""
    could_go = np.ones(kept.n_total, bool)
    could_go[kept.indices] = False if kept.needed is None else ~kept.needed.numpy()
    return could_go if kept.means is None else could_go & (kept.means.members.numpy() == 0)


def _write_without_archive(
    stored: Stored,
    kept: KeptSet,
    known: Archive,
    has_archive: bool,
    about: dict[str, Any],
    settings: Settings,
    destination: Destination,
) -> None:
    """A batch that comes while the archive is away stays at hand, until that returns."""
    roster, is_new = kept.roster, np.arange(len(kept.roster)) >= len(stored.kept.roster)
    at_hand, is_archived = held_out_of(known, roster), has_archive and settings.keep.archive
    if settings.keep.archive and not has_archive:
        at_hand = Archive.joined(
            [stored.at_hand.among(roster.is_live), known.among(is_new)]
        ).in_memory()
    kept, figures = evaluated(kept, at_hand, effort=settings.effort, device=settings.device)
    certificate = certificate_of(kept)
    shift = stored.shift and without_samples(stored.shift, roster)
    suspects = _carried(stored, roster, known)
    later = Stored(with_reach(kept, known), at_hand, shift, settings.remembered(), suspects)
    with destination.stage() as stage:
        sizes = write_state(stage, later, known if is_archived else None)
        if certificate is not None:
            certificate.save(stage / CERTIFICATE)
        write_summary(stage, of_kept_set(kept) | figures | sizes | about)
        if not settings.keep.archive and settings.work.cache_dir:
            forget_in_cache(kept, [settings.work.cache_dir], also_deleted=True)
