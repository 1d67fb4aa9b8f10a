"""The `refit` command."""

import time
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl.app.settings import as_path, choose_device, plain_errors
from drss_dl.app.spreadsheet import from_text, write_csv
from drss_dl.data.delimited import read_delimited
from drss_dl.data.folders import find_images, is_image
from drss_dl.data.table import Layout
from drss_dl.data.tables import read_table
from drss_dl.data.text import read_lines
from drss_dl.errors import InputError
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.refit import refit
from drss_dl.keeping.results import KEPT_SET, MODEL, make_room

PREDICTIONS = "predictions.csv"


def refit_from_files(cfg: DictConfig) -> Model:
    if OmegaConf.is_missing(cfg, "kept"):
        raise InputError(f"Set kept=... to a run's folder, or to its {KEPT_SET}.")
    settings: Any = OmegaConf.to_container(cfg, resolve=True)
    source, folder = as_path(cfg.kept), as_path(cfg.output_dir).absolute()
    kept = load_kept_set(source / KEPT_SET if source.is_dir() else source)
    weights = None if cfg.weights is None else _read_weights(as_path(cfg.weights), kept)
    options = {name: settings[name] for name in ("class_factors", "group_factors", "lam")}
    start = time.perf_counter()
    model = refit(kept, weights, device=choose_device(cfg.device), **options)
    print(f"The weights are covered. Refitted in {time.perf_counter() - start:.2f} s from {kept}")
    predicted = None if cfg.predict is None else _predict(model, as_path(cfg.predict), cfg)
    make_room(folder, [MODEL, PREDICTIONS])
    model.save(folder / MODEL)
    print(f"Model: {folder / MODEL}")
    if predicted is not None:
        ids, labels = predicted
        write_csv(
            folder / PREDICTIONS, ["id", "prediction"], zip(ids, labels.tolist(), strict=True)
        )
        print(f"{len(ids):,} predictions: {folder / PREDICTIONS}")
    return model


def _read_weights(path: Path, kept: KeptSet) -> Tensor:
    try:
        table = read_delimited(read_lines(path), Layout(label=None, id="id", features=["weight"]))
        positions = kept.positions([from_text(name) for name in table.ids or ()])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    weights = kept.nominal_weights.clone()
    listed = [row for row, position in enumerate(positions) if position is not None]
    weights[[p for p in positions if p is not None]] = weights.new_tensor(table.X[listed, 0])
    return weights


def _predict(model: Model, path: Path, cfg: DictConfig) -> tuple[list[Any], np.ndarray]:
    if path.is_dir() or is_image(path.name):
        root, names = (path, find_images(path)) if path.is_dir() else (path.parent, [path.name])
        return names, model.predict_images((root / name for name in names), cfg.backbone.weights)
    rows = read_table(path, Layout(label=None, features=model.feature_names)).X
    return list(range(len(rows))), model.predict(rows)


@hydra.main(config_path="pkg://drss_dl.conf", config_name="refit", version_base="1.3")
def main(cfg: DictConfig) -> None:
    cfg.output_dir = HydraConfig.get().runtime.output_dir
    with plain_errors():
        refit_from_files(cfg)
