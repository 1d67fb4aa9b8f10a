"""The `predict` command."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import find_label, moved_fields
from drss_dl.app.changes import read_new
from drss_dl.app.hydra_job import new_run, output_folder, run_job
from drss_dl.app.predictions import write_predictions
from drss_dl.app.settings import check_switch, input_files
from drss_dl.keeping.kept_set import load_kept_set
from drss_dl.keeping.model import Model, load_model
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import KEPT_SET, MODEL, PREDICTIONS
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import NewData


class _LabelsRead(Exception):
    """Ends a reading before its samples are embedded a second time."""


def predict(cfg: DictConfig) -> Path:
    if OmegaConf.is_missing(cfg, "model") or OmegaConf.is_missing(cfg, "input"):
        raise InputError(
            "Set model=... to a run's folder, and input=... to what it is to classify."
        )
    check_switch(cfg, "stable")
    named, path, folder = as_path(cfg.model), as_path(cfg.input), output_folder(cfg)
    run, carry = (
        RunFolder(named if named.is_dir() else named.parent),
        folder.own_files() - {PREDICTIONS},
    )
    folder.check([PREDICTIONS], input_files(cfg), carry)
    model = load_model(run.locate(MODEL if named.is_dir() else named.name))
    model = moved_fields(model, choose_device(cfg.device))
    kept = load_kept_set(run.locate(KEPT_SET)) if cfg.stable else None
    if kept is not None and kept.model.classes != model.classes:
        raise InputError(
            f"{run.locate(KEPT_SET)} is not this model's kept set, which stable needs."
        )
    labelled, wanted = _labelled(model, path, cfg), read_new(model, path, cfg)
    with new_run(cfg, "", input_files(cfg), carry) as stage:
        lines = list(write_predictions(model, wanted, kept, stage, folder.path))
    print(*lines, *_accuracy(model, wanted, labelled), sep="\n")
    return folder.path / PREDICTIONS


def _labelled(model: Model, path: Path, cfg: DictConfig) -> NewData | None:
    """The input's labels, with the ids and lines of the rows that have one."""

    def stop(found: NewData) -> None:
        raise _LabelsRead(found)

    level = logging.root.manager.disable
    logging.disable(logging.WARNING)  # the other reading gives the same warnings
    try:
        read_new(model, path, cfg, stop)
    except _LabelsRead as read:
        return NewData(*read.args[0])
    except InputError:
        if cfg.dataset.label is not None or cfg.dataset.labels is not None:
            raise
    finally:
        logging.disable(level)
    return None


def _accuracy(model: Model, wanted: NewData, labelled: NewData | None) -> Iterator[str]:
    if labelled is None or labelled.labels is None:
        return
    predicted, labels = model.predict(wanted.X).tolist(), labelled.labels.tolist()
    if len(labels) < len(predicted):
        places: dict[Any, int] = {
            own: row for row, own in enumerate(wanted.lines or wanted.ids or ())
        }
        keys: Sequence[Any] = labelled.lines or [
            own.partition("/")[2] for own in labelled.ids or ()
        ]
        predicted = [predicted[places[key]] for key in keys if key in places]
    known = {}
    for label in set(labels):
        with suppress(InputError):
            known[label] = model.classes[find_label(label, model.classes, "class")]
    if known and len(labels) == len(predicted):
        right = sum(known.get(label) == own for label, own in zip(labels, predicted, strict=True))
        strangers = sum(label not in known for label in labels)
        more = f", of which {strangers:,} are of no class of the model" * bool(strangers)
        yield f"Accuracy: {right / len(labels):.1%} on {len(labels):,} labelled samples{more}."


def main() -> None:
    run_job("predict", predict)
