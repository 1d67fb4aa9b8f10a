"""A run's answer to a request for predictions, and the files in which it is written."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_count, check_switch
from drss_dl._support.storage import PathLike
from drss_dl.formats.spreadsheet import write_table
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.models.model import Model
from drss_dl.runs.explanations import explanations
from drss_dl.runs.familiarity import with_reach
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import EXPLANATIONS, KEPT_SET, PREDICTIONS
from drss_dl.runs.predictions import Inputs, predictions, write_predictions
from drss_dl.runs.publishing import Destination, identify
from drss_dl.runs.requests import Options, archive_of, is_path
from drss_dl.runs.settings import files_named
from drss_dl.runs.stored import Stored

log = logging.getLogger(__name__)
EXPLAINED = 5  # terms on each side
WRITTEN = {PREDICTIONS, EXPLANATIONS}


class Asked(NamedTuple):
    """The arguments of `Run.predict`."""

    top: int
    stable: bool
    explain: int
    folder: RunFolder | None

    @classmethod
    def of(cls, top: Any, stable: Any, explain: Any, output_dir: PathLike | None) -> Self:
        if explain and output_dir is None:
            raise InputError("explain= writes a file, and so needs an output_dir. See Run.explain.")
        count = EXPLAINED if explain is True else check_count(explain, "explain") if explain else 0
        folder = None if output_dir is None else RunFolder(output_dir)
        return cls(check_count(top, "top"), check_switch(stable, "stable"), count, folder)


def predict(
    model: Model,
    kept: KeptSet | None,
    stored: Callable[[], Stored],
    inputs: Any,
    asked: Asked,
    options: Options,
) -> pa.Table:
    top, stable, explain, folder = asked
    if model.target and (stable or top > 1):
        raise InputError(
            f"{'stable' if stable else 'top'} is for classes. A regression's predictions come with "
            "their proven ranges, as low and high."
        )
    if kept is not None and _terms(kept.model) != _terms(model):
        if stable:
            raise InputError(f"{KEPT_SET} is not this model's kept set, which stable needs.")
        kept = None
    if explain and not (now := stored()).kept.model.coef.equal(model.coef):
        raise InputError(f"{KEPT_SET} is not this model's kept set, which explain needs.")
    files = files_named(inputs if is_path(inputs) else None, options.dataset.get("labels"))
    if folder:
        folder.check(WRITTEN if explain else [PREDICTIONS], files, folder.own_files() - WRITTEN)
    if kept is not None and kept.reach is None:  # it was not written by a run of this release
        kept = replace(kept, reach=with_reach((own := stored()).kept, own.at_hand).reach)
    read = Inputs.read(model, inputs, options)
    table = predictions(model, read, kept, options.work.device, stable, top)
    if folder is None:
        return table
    reasons = explain and explanations(now.kept, archive_of(now, None, options), read.X, explain)
    with folder.locked():
        carried = folder.own_files() - WRITTEN
        with Destination(folder, identify("predict", files), files, carried).stage() as stage:
            write_predictions(table, stage, folder.path)
            if explain:
                write_table(stage / EXPLANATIONS, reasons)
                log.info("Their explanations: %s", folder.path / EXPLANATIONS)
    return table


def _terms(model: Model) -> tuple[Any, ...]:
    return model.classes, model.target, model.coef.shape
