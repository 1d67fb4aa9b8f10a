"""The `export` command: a copy of the data without the samples that can go."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from drss_dl._support.draft import require_free
from drss_dl._support.errors import CorruptFileError, InputError
from drss_dl._support.storage import read_json
from drss_dl.app.hydra_job import run_job
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.runs.folder import RunFolder, kept_set_path
from drss_dl.runs.names import SUMMARY
from drss_dl.screening.certificate import HAZARD
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Record, source_of_record
from drss_dl.sources.tables.schema import Layout

SOURCE_KEYS = ("sha256", "split", "seed", "rows", "fingerprint")


def export(cfg: DictConfig) -> Path:
    if OmegaConf.is_missing(cfg, "kept") or OmegaConf.is_missing(cfg, "to"):
        raise InputError(
            "Set kept=... to a training run's folder, and to=... to a new file or folder."
        )
    path, target = kept_set_path(as_path(cfg.kept)), as_path(cfg.to).absolute()
    kept = load_kept_set(path)
    source = find_source(kept, path)
    require_free(target)
    moved = None if cfg.source is None else as_path(cfg.source)
    stays = source_of_record(source).export(source, moved, kept, target)
    held_out = len(stays) - kept.n_total
    print(f"Wrote {stays.sum():,} of {len(stays):,} samples ({held_out:,} held out) to {target}.")
    if kept.n_merged:
        print(
            f"The means of the {kept.n_merged:,} merged samples are only in the kept set: keep it."
        )
    print(f"The source is untouched. Refit from {path}, as certified.")
    print(
        HAZARD,
        "This copy has one: see training_weight in samples.csv."
        if kept.reserve
        else "This copy has none.",
    )
    return target


def find_source(kept: KeptSet, path: Path) -> Record:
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


def main() -> None:
    run_job("export", export)
