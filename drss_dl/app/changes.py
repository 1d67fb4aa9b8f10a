"""What an update is asked to add, correct and forget."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, find_label
from drss_dl.app.spreadsheet import from_text
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import default_ids
from drss_dl.sources.roster import Roster
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Admit, NewData, source_named
from drss_dl.sources.tables.content import Content
from drss_dl.sources.tables.decoding import to_lines
from drss_dl.sources.tables.reader import read_table
from drss_dl.sources.tables.schema import Layout
from drss_dl.sources.tables.source import list_layout

log = logging.getLogger(__name__)

READ_BY = {
    "dataset.text": ["text"],
    "dataset.image": ["images"],
    "backbone.weights": ["text", "images"],
}


class Changes(NamedTuple):
    forget: list[str]
    relabel: dict[str, Any]
    added: NewData | None


def read_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None = None) -> NewData:
    """With `admit`, these are samples to train on, and it sees their labels before any encoder."""
    kind = model.encoder.kind if model.encoder else "table"
    for key, kinds in READ_BY.items():
        if OmegaConf.select(cfg, key) is not None and kind not in kinds:
            log.warning(
                "%s has no effect: this model was not trained on %s.", key, " or ".join(kinds)
            )
    found = source_named(kind).load_new(model, path, cfg, admit)
    return found._replace(X=model.encoder.as_stored(found.X)) if admit and model.encoder else found


def read_revisions(model: Model, cfg: DictConfig) -> Changes:
    layout = list_layout(model, cfg)
    forget = [] if cfg.forget is None else _read_ids(as_path(cfg.forget), layout)
    relabel = {} if cfg.relabel is None else _read_labels(as_path(cfg.relabel), layout)
    if both := set(forget) & set(relabel):
        raise InputError(f"The id {min(both)!r} is to be both forgotten and relabelled.")
    return Changes(forget, relabel, None)


def spelt_like(labels: Any, known: Sequence[Label], kind: str = "class") -> np.ndarray:
    """Two files may spell one class as 3 and as "3". A new one must be of the others' type."""
    distinct, places = np.unique(np.asarray(labels), return_inverse=True)
    words, found = {str(own).casefold(): own for own in known}, []
    for label in distinct.tolist():
        try:
            found.append(known[find_label(label, known, kind)])
        except InputError:
            if (near := words.get(str(label).casefold())) is not None:
                raise InputError(
                    f"The {kind} {label!r} differs from {near!r} only in case."
                ) from None
            if isinstance(label, str) and not isinstance(known[0], str):
                raise InputError(f"The new {kind} {label!r} is a word, among numbers.") from None
            found.append(str(label) if isinstance(known[0], str) else label)
    return np.array(found)[places]


def fitted_in(batch: NewData, roster: Roster, first_number: int) -> NewData:
    """With ids, and with labels and groups that are spelt as the roster's are."""
    numbers = range(first_number, first_number + len(batch.X))
    groups = batch.groups
    if groups is not None and roster.groups is not None:
        groups = spelt_like(groups, np.unique(roster.groups).tolist(), "group")
    return batch._replace(
        ids=batch.ids or default_ids(roster.ids, numbers),
        labels=spelt_like(batch.labels, np.unique(roster.labels).tolist()),
        groups=groups,
    )


def extended(kept: KeptSet, batch: NewData, cfg: DictConfig, **terms: Any) -> KeptSet:
    numbered = batch.ids == [str(kept.n_total + row) for row in range(len(batch.X))]
    return kept.extend(
        batch.X,
        batch.labels,
        None if numbered and kept.ids is None else batch.ids,
        share=cfg.keep.share,
        sample_weight=batch.weights,
        allow_repeat=cfg.allow_repeat,
        **terms,
    )


def warn_of_plain_weights(kept: KeptSet, batch: NewData) -> None:
    if batch.weights is None and ((kept.nominal_weights != 1).any() or kept.heaviest_removed > 1):
        log.warning(
            "The added samples each weigh 1, since they come without weights, and class_weight "
            "does not reach them. The earlier ones keep the weights that they were trained with."
        )


def _read_ids(path: Path, layout: Layout) -> list[str]:
    lines = _explained(path, lambda: to_lines(Content(path).stored, layout)[0])
    names = [from_text(line.strip()) for line in lines if line.strip()]
    if not names:
        raise InputError(f"{path} names no sample. Give one id a line.")
    return list(dict.fromkeys(names))


def _read_labels(path: Path, layout: Layout) -> dict[str, Any]:
    table, labels = read_table(path, layout), dict[str, Any]()
    assert table.labels is not None
    ids = _explained(path, lambda: table.sheet.column("id", "the ids of relabel"))
    for name, label in zip(map(from_text, ids), table.labels.tolist(), strict=True):
        label = from_text(label) if isinstance(label, str) else label
        if labels.setdefault(name, label) != label:
            raise InputError(f"{path} gives the id {name!r} both {labels[name]!r} and {label!r}.")
    return labels


def _explained(path: Path, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
