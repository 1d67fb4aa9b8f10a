"""The `export` command: a copy of the data without the samples that can go."""

import shutil
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl.app.jobs import run_job
from drss_dl.app.loaded import files_digest
from drss_dl.app.settings import as_path
from drss_dl.data.reduce import reduced
from drss_dl.data.splits import split_by_class
from drss_dl.data.table import Layout
from drss_dl.data.tables import read_labels, read_table
from drss_dl.errors import CorruptFileError, InputError
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.runs.draft import drafted, require_free
from drss_dl.runs.folder import RunFolder, kept_set_path
from drss_dl.runs.names import SUMMARY
from drss_dl.screening.certificate import HAZARD
from drss_dl.storage import read_json

Source = dict[str, Any]
SOURCE_KEYS = ("sha256", "split", "seed", "rows", "fingerprint")


def export(cfg: DictConfig) -> Path:
    if OmegaConf.is_missing(cfg, "kept") or OmegaConf.is_missing(cfg, "to"):
        raise InputError(
            "Set kept=... to a training run's folder, and to=... to a new file or folder."
        )
    path, target = kept_set_path(as_path(cfg.kept)), as_path(cfg.to).absolute()
    kept = load_kept_set(path)
    source = _find_source(kept, path)
    require_free(target)
    moved = None if cfg.source is None else as_path(cfg.source)
    stays = (_write_images if "images" in source else _write_table)(source, moved, kept, target)
    held_out = len(stays) - kept.n_total
    print(f"Wrote {stays.sum():,} of {len(stays):,} samples ({held_out:,} held out) to {target}.")
    print(f"The source is untouched. Refit from {path}, as certified.")
    print(
        HAZARD,
        "This copy has one: see training_weight in samples.csv."
        if kept.reserve
        else "This copy has none.",
    )
    return target


def _find_source(kept: KeptSet, path: Path) -> Source:
    """What the summary of the kept set's own run says of the data."""
    if kept.shift is None:
        raise InputError(
            f"{path} has taken in added samples, which no one source holds. Export from the "
            "training run, and act on keep in added.csv for the added ones."
        )
    folder = RunFolder(path.parent)
    for summary in (run.locate(SUMMARY) for run in [folder, *folder.earlier()]):
        source = read_json(summary).get("source") if summary.is_file() else None
        if source is not None and not _is_whole(source):
            raise CorruptFileError(f"{summary} is damaged: it does not describe a source of data.")
        if source and source["fingerprint"] == kept.fingerprint:
            return dict(source)
    raise InputError(
        f"{folder.path} has no {SUMMARY} that names this kept set's data. Export from the folder "
        "of a finished training run, or train again if it is from an earlier release."
    )


def _is_whole(source: Any) -> bool:
    if not isinstance(source, dict) or not set(SOURCE_KEYS) <= set(source):
        return False
    if isinstance(images := source.get("images"), dict):
        return "_target_" in images
    layout, known = source.get("layout"), {field.name for field in fields(Layout)}
    return isinstance(source.get("path"), str) and isinstance(layout, dict) and set(layout) <= known


def _write_table(source: Source, moved: Path | None, kept: KeptSet, target: Path) -> np.ndarray:
    path, layout = moved or Path(source["path"]), Layout(**source["layout"])
    if moved and layout.labels and not Path(layout.labels).exists():
        layout = replace(layout, labels=str(moved.with_name(Path(layout.labels).name)))
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError(
            "A precomputed kernel cannot be exported. The kept set holds its kept part."
        )
    _require_same(source, path, lambda: files_digest(path, layout))
    table = read_table(path, layout)
    stays = _stays(source, table.labels, kept)
    with drafted(target) as draft:
        if layout.labels is None:
            draft.write_bytes(reduced(path, table, layout, stays))
            return stays
        draft.mkdir()
        for own, rows in ((path, table), (Path(layout.labels), read_labels(layout, len(stays)))):
            with (draft / own.name).open("xb") as file:
                file.write(reduced(own, rows, layout, stays))
    return stays


def _write_images(source: Source, moved: Path | None, kept: KeptSet, target: Path) -> np.ndarray:
    from drss_dl.app.images import images_digest  # slow to import
    from drss_dl.data import builtin, folders
    from drss_dl.data.images import ImageFiles

    # Only our own readers: a summary is a file like any other, and must not choose code to run.
    ours: list[Callable[..., Any]] = [builtin.cifar10, builtin.digits, folders.image_folder]
    readers = {f"{reader.__module__}.{reader.__name__}": reader for reader in ours}
    arguments = source["images"] | ({"root": str(moved)} if moved else {})
    if (reader := readers.get(arguments.pop("_target_"))) is None:
        raise InputError("These images came from a reader of your own. Act on keep in samples.csv.")
    images = reader(**arguments)
    _require_same(source, arguments.get("root"), lambda: images_digest(images))
    stays = _stays(source, images.labels, kept)
    if not isinstance(images, ImageFiles):
        with drafted(target) as draft:
            for row in np.flatnonzero(stays).tolist():
                (draft / images.labels[row]).mkdir(parents=True, exist_ok=True)
                images.load(row).save(draft / images.labels[row] / f"{images.ids[row]}.png")
        return stays
    if any(map(target.resolve().is_relative_to, folders.real_folders(images.root))):
        raise InputError(f"{target} is inside the source, where the copies would become samples.")
    gone = {images.ids[row] for row in np.flatnonzero(~stays).tolist()}
    with drafted(target) as draft:
        for name in set(folders.find_images(images.root)) - gone:  # other splits and classes too
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(images.root / name, draft / name)
    return stays


def _stays(source: Source, labels: Any, kept: KeptSet) -> np.ndarray:
    split = split_by_class(labels, source["split"], source["seed"])
    if split.digest != source["rows"]:
        raise InputError("The data no longer splits as it did when it was certified. Train again.")
    stays = np.ones(len(labels), dtype=bool)
    stays[np.delete(split.train, kept.indices)] = False
    return stays


def _require_same(source: Source, place: object, digest: Callable[[], str]) -> None:
    try:
        same = digest() == source["sha256"]
    except FileNotFoundError as error:
        raise InputError(
            f"{error.filename} is gone. If the data has moved, set source=..."
        ) from None
    if not same:
        raise InputError(f"{place} has changed since it was certified, so nothing was exported.")


def main() -> None:
    run_job("export", export)
