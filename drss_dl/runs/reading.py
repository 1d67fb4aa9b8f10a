"""From a run's settings to its samples, their roster and their features."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import encode_labels, find_label
from drss_dl._support.memory import require_dense_fits
from drss_dl._support.storage import digest_tensors
from drss_dl.formats.tables.kinds import label_copies
from drss_dl.formats.tables.schema import Table
from drss_dl.models.columns import Columns, is_matrix, uneven_scales
from drss_dl.models.encoder import ENCODERS, Encoder, encoder_kind
from drss_dl.models.intake import Intake
from drss_dl.rows.stored_rows import SMALL_VALUES, StoredRows
from drss_dl.runs.settings import Settings
from drss_dl.runs.shifts import ShiftRecipe
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.amending import appended, first_roster
from drss_dl.samples.archive import Archive
from drss_dl.samples.kinds import identified, kind_named
from drss_dl.samples.roster import TEST, TRAIN, UNKNOWN, Roster
from drss_dl.samples.samples import Samples
from drss_dl.samples.splits import USUAL_SHARES, split_by_class
from drss_dl.screening.proof.merging import require_mergeable
from drss_dl.shifts import Shift
from drss_dl.svm.losses import get_loss

log = logging.getLogger(__name__)
LISTED_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Reading:
    samples: Samples
    roster: Roster
    intake: Intake  # with no head yet
    data: TrainingData
    about: dict[str, Any]  # its share of the run's summary


def read(settings: Settings) -> Reading:
    """Whatever can be refused is refused before the encoder runs."""
    own = settings.data
    if own.kind == "images":
        _check_backbone(settings)
    samples = identified(kind_named(own.kind).read(own.source, own.layout))
    samples = replace(samples, splits=_splits(samples, settings))
    roster = first_roster(samples, regression=settings.is_regression)
    classes = "" if settings.is_regression else f" in {len(roster.classes):,} classes"
    counts = len(samples), classes, len(roster.counted)
    log.info("Read {:,} samples{}, and will screen {:,} of them.".format(*counts))
    if settings.is_regression and settings.group_weight is not None and roster.groups is None:
        raise InputError("A regression has no classes, so group_weight needs dataset.group.")
    settings.check_class_count(len(roster.classes))
    roster = roster.weighted(settings.class_weight, settings.group_weight, samples.class_names)
    shift = shift_for(roster, samples, settings)
    if settings.keep.merge and settings.screen == "samples":
        require_mergeable(shift, get_loss(settings.loss), settings.kernel is not None)
    intake, features, about = _encoded(samples, roster, settings)
    found, copies = Archive(np.arange(len(roster)), features), samples.copies
    if own.test is not None:
        test = _test_set(intake, roster, settings)
        more = Archive(len(roster) + np.arange(len(test)), intake.features(test, settings.work))
        found, roster = Archive.joined([found, more]), appended(roster, test)
        copies = None if copies is None else np.append(copies, more.rows)
    if isinstance(X := found.X, StoredRows):
        X = X.scanned_by(settings.n_jobs, settings.progress).on(
            getattr(features, "device", X.device)
        )
        found = replace(found, X=X if stays_on_disk(X, settings) else X[:].double())
    about["hints"] += _leak(roster, samples)
    key = ""
    if settings.head:
        is_stored = isinstance(found.X, StoredRows)
        key = digest_tensors({} if is_stored else {"X": found.X}, str(samples.part) * is_stored)
    more_terms = {"copies": copies, "encoder": intake.encoder, "key": key}
    data = TrainingData.of(roster, found, len(roster.classes), roster.nominal(), **more_terms)
    return Reading(samples, roster, intake, data, about)


def stays_on_disk(X: StoredRows, settings: Settings) -> bool:
    if settings.is_regression:
        require_dense_fits(*X.shape, "A regression holds all rows at once, and so")
        return False
    return bool(X.numel() > SMALL_VALUES or settings.memory_limit)


def _check_backbone(settings: Settings) -> None:
    from drss_dl.models.images.backbone import Backbone  # slow to import
    from drss_dl.models.images.networks import is_hub_name

    if not is_hub_name((recipe := settings.recipe).name):
        Backbone(recipe.name, settings.work.weights, recipe.image_size, precision=recipe.precision)


def shift_for(roster: Roster, samples: Samples, settings: Settings) -> Shift:
    if not isinstance(settings.shift, ShiftRecipe):
        return settings.shift
    recipe, (places, names) = settings.shift, roster.grouping()
    if settings.is_regression and roster.groups is None and recipe.name == "group":
        if recipe.only is not None:
            raise InputError("A regression has no classes, so shift.only needs dataset.group.")
        recipe = recipe._replace(name="regions")
    return recipe.build(np.array(names)[places[roster.counted]], settings.seed, samples.class_names)


def _splits(samples: Samples, settings: Settings) -> np.ndarray:
    """Beside a test set of the user's own, none is drawn. Nor is one for a table, unless asked."""
    assert samples.labels is not None
    labels, shares, has_test = samples.labels, settings.data.split, settings.data.test is not None
    if settings.is_regression:
        labels = np.zeros(len(labels), int)
        if samples.splits is not None and TRAIN not in samples.splits:
            raise InputError("No sample is in the training split.")
    if samples.splits is not None:
        if untrained := set(np.unique(labels).tolist()) - set(
            np.unique(labels[samples.splits == TRAIN]).tolist()
        ):
            raise InputError(f"The class {min(untrained)!r} has no sample in the training split.")
        return samples.splits
    if is_auto := isinstance(shares, str) and shares == "auto":
        shares = None if has_test or settings.data.kind == "table" else USUAL_SHARES
    elif has_test and isinstance(shares, list | tuple) and len(shares) == 3:
        shares = [shares[0] + shares[2], shares[1], 0]
    return split_by_class(labels, shares, settings.seed, samples.copies, is_auto).places


def _encoded(
    samples: Samples, roster: Roster, settings: Settings
) -> tuple[Intake, Any, dict[str, Any]]:
    trained = samples.dialect and samples.dialect.pack()
    layout = samples.layout.pack() | {
        "trained": trained,
        "labels": None,
        "root": None,
        "beside": None,
    }
    intake, kind = Intake(roster.classes, layout), settings.data.kind
    about: dict[str, Any] = {"hints": [], "notes": dict(samples.notes), "columns": None}
    if kind in ENCODERS:
        encoder, features, hints, notes = encoder_kind(kind).fit(
            samples, settings.recipe, settings.work
        )
        about |= {"hints": list(hints), "notes": {**notes, **samples.notes}}
        return replace(intake, encoder=encoder), features, about
    if kind != "table":
        intake = replace(intake, encoder=Encoder(None, None, 0, "", kind=kind))
    if not isinstance(table := samples.inputs, Table):
        if settings.data.scale:
            raise InputError(
                "dataset.scale is not for shards. Scale the embeddings as you write them."
            )
        return intake, intake.features(samples, settings.work), about
    scale = settings.data.scale
    scale = not (settings.is_gram or is_matrix(table)) if scale == "auto" else bool(scale)
    columns = Columns.fit(table, roster.counted, scale)
    about["hints"] = _hints(table, is_scaled=scale or kind != "table")
    if kind == "table":
        names = {"count": len(columns.names), "used": columns.names[:LISTED_COLUMNS]}
        about["columns"] = names | {"left_out": dict(table.left_out)}
    features = torch.from_numpy(columns.apply(table) if scale or table.has_cells else table.X)
    if not settings.is_gram:
        intake = replace(
            intake,
            columns=columns,
            feature_names=tuple(columns.feature_names) if kind == "table" else None,
        )
    return intake, features, about


def _hints(table: Table, is_scaled: bool) -> list[str]:
    if gaps := int(np.isnan(table.X).sum()):
        log.info(
            "Filled %d empty cells: numbers with the median, words with a word of their own.", gaps
        )
    hints = [
        f"the column {name!r} repeats the label, so see dataset.ignore"
        for name in label_copies(table)
    ]
    if not is_scaled and uneven_scales(table):
        hints.insert(0, "the columns' scales differ widely, so try dataset.scale=true")
    for hint in hints:
        log.info("Hint: %s.", hint)
    return hints


def _test_set(intake: Intake, roster: Roster, settings: Settings) -> Samples:
    test = identified(intake.read(settings.data.test, {"split": False}, labelled=True))
    try:
        for label in encode_labels(test.labels, "The test set's label")[0]:
            if not settings.is_regression:
                find_label(label, roster.classes, "class")
    except InputError as error:
        raise InputError(f"{test.part.name}: {error}") from None
    if roster.groups is not None and test.groups is None:
        raise InputError(f"{test.part.name} lacks the column of groups that the training data has.")
    is_apart = test.ids is not None and (roster.find(test.ids) == UNKNOWN).all()
    ids = test.ids if is_apart else [f"test/{own}" for own in test.ids or range(len(test))]
    return replace(
        test, ids=ids, splits=np.full(len(test), TEST), part=test.part._replace(is_test=True)
    )


def _leak(roster: Roster, samples: Samples) -> list[str]:
    """Rows of a table may be equal by chance."""
    keys, is_test = roster.column("keys"), roster.split == TEST
    if samples.part.kind not in ENCODERS or not (
        count := np.isin(keys[is_test], keys[roster.counted]).sum()
    ):
        return []
    hint = (
        f"{count:,} of the {is_test.sum():,} test samples are also training samples "
        "(duplicates), so the test accuracy is too high"
    )
    log.warning("Warning: %s.", hint)
    return [hint]
