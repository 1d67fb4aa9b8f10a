"""The `refit` command."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl.app.jobs import run_job
from drss_dl.app.settings import as_path, choose_device
from drss_dl.app.spreadsheet import from_text, write_csv
from drss_dl.data.folders import class_images, find_images, is_image
from drss_dl.data.table import Layout
from drss_dl.data.tables import read_table
from drss_dl.errors import InputError
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import known_targets
from drss_dl.keeping.refit import refit
from drss_dl.keeping.results import KEPT_SET, MODEL, make_room
from drss_dl.screening.certificate import HAZARD, SCOPE

PREDICTIONS, ADDED, RESTORE = "predictions.csv", "added.csv", "restore.csv"
ASSURANCES = {
    "certified": "The weights are covered by the certificate, so this is the full data's model.",
    "checked": "The guard has checked that this is the full data's model.",
    "unproven": "This model is UNPROVEN: deleted samples may matter.",
}


class NewData(NamedTuple):
    ids: list[str] | None
    X: Tensor
    labels: np.ndarray | None
    weights: np.ndarray | None = None


def refit_from_files(cfg: DictConfig) -> Model:
    if OmegaConf.is_missing(cfg, "kept"):
        raise InputError(f"Set kept=... to a run's folder, or to its {KEPT_SET}.")
    settings: Any = OmegaConf.to_container(cfg, resolve=True)
    source, folder = as_path(cfg.kept), as_path(cfg.output_dir).absolute()
    kept = earlier = load_kept_set(source / KEPT_SET if source.is_dir() else source)
    options = {name: settings[name] for name in ("class_factors", "group_factors", "lam", "strict")}
    added = None if cfg.add is None else _read(kept.model, as_path(cfg.add), cfg, labelled=True)
    start = time.perf_counter()
    if added is not None:
        kept = kept.extend(
            added.X,
            added.labels,
            added.ids,
            share=cfg.keep.share,
            sample_weight=added.weights,
            strict=cfg.strict,
        )
    if cfg.target is not None:
        if cfg.class_factors is not None:
            raise InputError("Give class_factors, or a target to estimate them from, but not both.")
        options["class_factors"] = _estimate(kept, _read(kept.model, as_path(cfg.target), cfg).X)
    weights = None if cfg.weights is None else _read_weights(as_path(cfg.weights), kept)
    model = refit(kept, weights, device=choose_device(cfg.device), **options)
    print(
        f"{ASSURANCES[model.assurance]}\nRefitted from {len(kept):,} of {kept.n_total:,} samples "
        f"in {time.perf_counter() - start:.2f} s."
    )
    wanted = None if cfg.predict is None else _read(model, as_path(cfg.predict), cfg)
    predicted = [] if wanted is None else model.predict(wanted.X).tolist()
    # A training run's summary would no longer describe a kept set that has been extended in place.
    make_room(
        folder, [MODEL, PREDICTIONS, RESTORE, *(["summary.json", KEPT_SET, ADDED] if added else [])]
    )
    model.save(folder / MODEL)
    print(f"Model: {folder / MODEL}")
    if added is not None:
        _write_extended(kept, earlier.n_total, added, folder)
    if model.restore is not None:
        write_csv(folder / RESTORE, ["position"], zip(model.restore.tolist()))
        print(
            f"Its objective is at most {model.excess:.3g} above the full data's. "
            f"The {len(model.restore):,} samples in doubt, by position: {folder / RESTORE}"
        )
    if wanted is not None:
        write_csv(
            folder / PREDICTIONS,
            ["id", "prediction"],
            zip(wanted.ids or range(len(predicted)), predicted, strict=True),
        )
        print(f"{len(predicted):,} predictions: {folder / PREDICTIONS}")
    print(SCOPE)
    return model


def _read(model: Model, path: Path, cfg: DictConfig, labelled: bool = False) -> NewData:
    """Images or a table, embedded as the training samples were."""
    if not (path.is_dir() or is_image(path.name)):
        given: Any = OmegaConf.to_container(cfg.dataset, resolve=True)
        layout = {key: value for key, value in given.items() if value is not None}
        layout["label"] = (
            layout.get("label", (model.layout or {}).get("label", "label")) if labelled else None
        )
        layout["labels"] = layout.get("labels") if labelled else None
        table, X = model.read_table(path, **layout)
        return NewData(
            None if table.ids is None else list(table.ids), X, table.labels, table.weights
        )
    if model.encoder is None:
        raise InputError(f"This kept set was not made from images, so {path} must be a table.")
    labels = None
    if labelled:
        names, classes = class_images(path)
        root, labels = path, np.array(classes)
        known_targets(labels, model.classes)  # to refuse a new class before the long work
    else:
        root, names = (path, find_images(path)) if path.is_dir() else (path.parent, [path.name])
    X = model.encoder.embed(
        (root / name for name in names), cfg.backbone.weights, choose_device(cfg.device)
    )
    return NewData(
        [f"{path.resolve().name}/{name}" for name in names] if labelled else names, X, labels
    )


def _estimate(kept: KeptSet, X: Tensor) -> dict[Any, float]:
    estimates = kept.estimate_factors(X)
    print(
        f"Class factors, from {len(X):,} unlabelled samples. These are estimates, and assume "
        "that only the classes' shares have changed:"
    )
    for name, (factor, low, high) in estimates.items():
        print(f"  {name}: {factor:.2f} (95% interval: {low:.2f} to {high:.2f})")
    return {name: estimate.factor for name, estimate in estimates.items()}


def _write_extended(kept: KeptSet, first: int, added: NewData, folder: Path) -> None:
    assert added.labels is not None
    kept.save(folder / KEPT_SET)
    positions, stays = range(first, kept.n_total), set(kept.indices.tolist())
    columns = (
        added.ids or positions,
        added.labels.tolist(),
        [place in stays for place in positions],
        positions,
    )
    write_csv(folder / ADDED, ["id", "label", "keep", "position"], zip(*columns, strict=True))
    print(f"Kept set, with {len(positions):,} samples added: {folder / KEPT_SET}")
    print(f"Which of them to keep: {folder / ADDED}. {HAZARD}")


def _read_weights(path: Path, kept: KeptSet) -> Tensor:
    table = read_table(path, Layout(label=None, id="id", weight="weight", features=[], header=True))
    positions = kept.positions([from_text(name) for name in table.ids or ()])
    assert table.weights is not None
    weights = kept.nominal_weights.clone()
    listed = [row for row, position in enumerate(positions) if position is not None]
    weights[[p for p in positions if p is not None]] = weights.new_tensor(table.weights[listed])
    return weights


def main() -> None:
    run_job("refit", refit_from_files)
