"""A finished run, as the later commands find it: its kept set, its roster and its archive."""

import csv
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import CorruptFileError, InputError
from drss_dl._support.storage import digest_file, read_json
from drss_dl.app.settings import listed_paths
from drss_dl.app.spreadsheet import from_text
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.runs.folder import RunFolder, kept_set_path
from drss_dl.runs.names import ARCHIVE, CERTIFICATE, KEPT_SET, ROSTER, SAMPLES, SUMMARY, WORKSPACE
from drss_dl.screening.certificate import load_certificate
from drss_dl.shifts import RegionShift
from drss_dl.shifts.groups import members_of
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.embeddings.patterns import matching
from drss_dl.sources.gathering import archive_of, is_own_archive
from drss_dl.sources.roster import Roster
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Record, certified_split, source_of_record
from drss_dl.sources.tables.schema import Layout

SOURCE_KEYS = ("sha256", "split", "seed", "rows", "fingerprint")


@dataclass(frozen=True, eq=False)
class StoredRun:
    path: Path  # of the kept set
    digest: str  # of that file, when it was read
    kept: KeptSet

    @classmethod
    def named_by(cls, cfg: DictConfig) -> "StoredRun":
        if OmegaConf.is_missing(cfg, "kept"):
            raise InputError(f"Set kept=... to a run's folder, or to its {KEPT_SET}.")
        path = kept_set_path(as_path(cfg.kept))
        return cls(path, digest_file(path) if path.is_file() else "", load_kept_set(path))

    @property
    def folder(self) -> RunFolder:
        parts = self.path.parts  # an unfinished switch may have it in the workspace
        return RunFolder(Path(*parts[: parts.index(WORKSPACE) if WORKSPACE in parts else -1]))

    def is_in(self, folder: RunFolder) -> bool:
        return self.path.resolve() == folder.locate(KEPT_SET).resolve()

    def require_unreplaced(self) -> None:
        if digest_file(self.folder.locate(self.path.name)) != self.digest:
            raise InputError(f"Another command has replaced {self.path}. Run this one again.")

    @cached_property
    def roster(self) -> Roster | None:
        """None for a kept set alone, and for a run from before version 0.4."""
        if not (path := self.folder.locate(ROSTER)).is_file():
            return None
        roster = Roster.load(path)
        return roster if roster.settings.get("kept") == state_of(self.kept) else None

    def archive_paths(self, cfg: DictConfig) -> list[Path] | None:
        """The run's own archive and those named. None if there is nothing to read."""
        own = [path for path in [self.folder.locate(ARCHIVE)] if path.is_file() and self.roster]
        if paths := own + listed_paths(cfg.archive):
            return paths
        parts = self.roster.parts if self.roster else ()
        at_hand = (
            is_own_archive(part) and any(map(Path.exists, matching(Path(part["path"]))))
            for part in parts
        )
        return [] if next(at_hand, False) else None

    def source(self) -> Record:
        """What the summary of a run with no roster says of its data."""
        kept, folder = self.kept, self.folder
        if kept.batches or len(kept.forgotten) or kept.shift is None:
            raise InputError(
                f"{self.path} has taken in added samples or other changes, and has no {ROSTER} "
                "that lists them. Use the training run, and act on keep in added.csv."
            )
        for summary in (run.locate(SUMMARY) for run in [folder, *folder.earlier()]):
            source = read_json(summary).get("source") if summary.is_file() else None
            if source is not None and not _is_whole(source):
                raise CorruptFileError(
                    f"{summary} is damaged: it does not describe a source of data."
                )
            if source and source["fingerprint"] == kept.fingerprint:
                return dict(source)
        raise InputError(
            f"{folder.path} has no {SUMMARY} that names this kept set's data. Use the folder "
            "of a finished training run, or train again if it is from an earlier release."
        )

    def roster_from_data(self, path: Path, cfg: DictConfig) -> Roster:
        """For a run from before version 0.4. It holds the embeddings, unless those are shards."""
        record, model = self.source(), self.kept.model
        certificate = load_certificate(self.folder.locate(CERTIFICATE))
        certificate.require_fingerprint(self.kept.fingerprint)
        whole = source_of_record(record).load_archive(record, path, model, cfg)
        assert whole.labels is not None
        split, n = certified_split(record, whole.labels), len(whole.labels)
        if model.encoder is None:  # its file was not recognised by its bytes
            certificate.verify(whole.X[split.train], whole.labels[split.train])
        with self.folder.locate(SAMPLES).open(newline="", encoding="utf-8") as file:
            listed = [from_text(row["id"]) for row in csv.DictReader(file)]
        if len(listed) != n:
            raise CorruptFileError(f"{self.folder.locate(SAMPLES)} does not list {n:,} samples.")
        weights, shift = np.ones(n), certificate.shift
        weights[split.train] = certificate.nominal_weights.numpy()
        has_groups = members_of(shift) is not None and not isinstance(shift, RegionShift)
        data = Dataset(
            None,
            whole.labels,
            [listed[place] for place in np.concatenate(split).argsort()],
            split,
            np.zeros(n) if whole.sizes is None else whole.sizes,
            record | ({"path": str(path.absolute())} if "path" in record else {}),
            read_weights=weights,
            groups=whole.groups if has_groups else None,
            keys=whole.keys,
        )
        summary = read_json(self.folder.locate(SUMMARY))
        settings = {
            "dataset": {"path": str(path)},
            "S": summary["S"],
            "rule": certificate.rule,
        }
        roster = Roster.of(data, model, shift, settings)
        return archive_of(roster, [(roster.serials, whole.X)]) or roster


def state_of(kept: KeptSet) -> list[Any]:
    """What ties a roster to its kept set."""
    changes = len(kept.forgotten), kept.corrected.shape[1]
    return [kept.fingerprint, *kept.batches, *changes]


def write_roster(roster: Roster, archive: Roster | None, kept: KeptSet, stage: Path) -> None:
    replace(roster, settings=roster.settings | {"kept": state_of(kept)}).save(stage / ROSTER)
    if archive is not None:
        roster.holding(archive.embedded, archive.embeddings).save(stage / ARCHIVE)


def _is_whole(source: Any) -> bool:
    if not isinstance(source, dict) or not set(SOURCE_KEYS) <= set(source):
        return False
    if isinstance(images := source.get("images"), dict):
        return "_target_" in images
    layout, known = source.get("layout"), {field.name for field in fields(Layout)}
    return isinstance(source.get("path"), str) and isinstance(layout, dict) and set(layout) <= known
