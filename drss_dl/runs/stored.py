"""What a run's folder holds for later changes: its kept set, and roster.safetensors beside it.

The kept set has the roster. The other file adds the columns that a refit does not need, the
settings for certifying again, the suspect labels, and the embeddings that the run keeps at hand.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from drss_dl._support.errors import InputError
from drss_dl._support.palette import pack_column, unpack_column
from drss_dl._support.precision import compact
from drss_dl._support.storage import FileFormat, read_json
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.placing import without_samples
from drss_dl.migrations.run_folder import (
    is_roster_of,
    is_summary_of,
    roster_from_lists,
    upgraded_roster,
)
from drss_dl.models.encoding_terms import Work
from drss_dl.runs.defaults import composed, merged
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import ARCHIVE, CERTIFICATE, KEPT_SET, ROSTER, SAMPLES, SUMMARY
from drss_dl.runs.settings import Settings
from drss_dl.runs.suspects import Suspects
from drss_dl.samples import archive
from drss_dl.samples.archive import Archive
from drss_dl.samples.hashes import buried
from drss_dl.samples.roster import BLANKS, DETAILS
from drss_dl.screening.certificate import Certificate, load_certificate
from drss_dl.shifts import Shift, pack_shift, unpack_shift
from drss_dl.svm.kernels import Kernel

FORMAT = FileFormat("roster", version=2)
REMEMBERED = (
    "S",
    "rule",
    "effort",
    "time_limit",
    "multi_class",
    "memory_limit",
    "cache_dir",
    "report",
)


@dataclass(frozen=True, eq=False)
class Stored:
    kept: KeptSet
    at_hand: Archive  # the held-out samples, and any batch that came while the archive was away
    shift: Shift | None = None  # to certify again, without its samples
    settings: dict[str, Any] = field(default_factory=dict)
    suspects: Suspects | None = None
    archive: Path | None = None  # if it is in the folder
    is_behind: bool = False  # whether its other files hold a sample that the kept set has forgotten

    @classmethod
    def open(cls, folder: RunFolder, name: str = KEPT_SET) -> Self:
        kept = load_kept_set(folder.locate(name))
        alone = cls(kept, Archive(kept.rows[:0], kept.embeddings[:0]))
        if not (path := folder.locate(ROSTER)).is_file():
            return alone._from_lists(folder)
        if archive.FORMAT.recognises(path):  # which is what version 1 called itself
            found = alone._from_first_version(*archive.FORMAT.read(path))
        else:
            found = alone._with_details(*FORMAT.read(path))
        if found is None:
            return alone._from_lists(folder)
        return replace(found, archive=own if (own := folder.locate(ARCHIVE)).is_file() else None)

    @property
    def keeps_archive(self) -> bool:
        return bool(self.settings.get("keep", {}).get("archive", self.shift is not None))

    def settings_with(self, given: Mapping[str, Any], work: Work) -> Settings:
        """The defaults of `train`, what the run remembers, and what is given now."""
        kept, model = self.kept, self.kept.model
        share = self.settings.get("keep", {}).get("share", kept.share or None)
        keep = {"share": share, "reserve": kept.reserve, "merge": kept.merge}
        known = {
            "lam": kept.model_lam,
            "loss": kept.loss,
            "multi_class": self.settings.get("multi_class", model.multi_class),
            "kernel": asdict(model.kernel or Kernel("linear")),
            "seed": kept.seed,
            "head": {"dim": None},  # it stays as it is
            "keep": keep | {"archive": self.keeps_archive},
        }
        known |= {"epsilon": model.target} if model.target else {}
        values = merged(merged(merged(composed("table", {}), self.settings), known), given, "")
        own = Settings.of(values | {"shift": self.shift or values["shift"]}, data=".")
        kind = model.intake.kind if model.encoder or not model.columns else "table"
        work = work._replace(cache_dir=own.work.cache_dir)
        return replace(own, data=own.data._replace(kind=kind), work=work)

    @property
    def has_learnt_labels(self) -> bool:
        """Whether the embeddings were trained on the labels, so that folds promise too much."""
        encoder = self.kept.model.encoder
        return self.kept.origin is not None or getattr(encoder, "head_weight", None) is not None

    def archive_has_forgotten(self) -> bool:
        """As one does that was away while they were forgotten, and has come back."""
        roster = self.kept.roster
        if self.archive is None or not len(roster.forgotten):
            return False
        tensors = archive.FORMAT.read(self.archive)[0]
        rows = tensors["rows" if "rows" in tensors else "embedded"]
        return bool(np.isin(roster.forgotten, rows).any())

    def save(self, stage: Path) -> None:
        roster = self.kept.roster
        tensors, shift = ({}, None) if self.shift is None else pack_shift(self.shift)
        tensors |= self.at_hand.pack() | {"forgotten": torch.from_numpy(roster.forgotten)}
        for name in DETAILS:
            tensors |= pack_column(name, getattr(roster, name))
        names = None if roster.id_hashes is None else roster.column("names").tolist()
        fields: dict[str, Any] = {"count": len(roster), "fingerprint": self.kept.fingerprint}
        more, fields["suspects"] = self.suspects.pack(roster) if self.suspects else ({}, None)
        tensors |= more
        FORMAT.write(
            stage / ROSTER,
            tensors,
            fields | {"names": names, "shift": shift, "settings": self.settings},
        )
        self.kept.save(stage / KEPT_SET)

    def _with_details(
        self, tensors: dict[str, torch.Tensor], fields: dict[str, Any]
    ) -> Self | None:
        """The kept set may have been changed in Python since, and saved in its place."""
        roster, count, gone = self.kept.roster, fields["count"], tensors["forgotten"].numpy()
        if (
            fields["fingerprint"] != self.kept.fingerprint
            or count > len(roster)
            or roster.is_live[gone].any()
        ):
            return None
        values: dict[str, Any] = {name: unpack_column(name, tensors, count) for name in DETAILS}
        values = {
            name: own
            for name, own in (values | {"names": fields["names"]}).items()
            if own is not None
        }
        roster = roster.with_values(slice(count), **values)
        if len(since := np.setdiff1d(roster.forgotten, gone)):
            blanks = {name: BLANKS[name] for name in values}
            roster = roster.with_values(
                since, **blanks | {"keys": buried(roster.column("keys")[since])}
            )
        return replace(
            self,
            kept=replace(self.kept, roster=roster),
            at_hand=Archive.unpack(tensors).among(roster.is_live),
            shift=fields["shift"] and unpack_shift(tensors, fields["shift"]),
            settings=fields["settings"],
            suspects=fields["suspects"] and Suspects.unpack(tensors, fields["suspects"], roster),
            is_behind=bool(len(since)),
        )

    def _from_first_version(
        self, tensors: dict[str, torch.Tensor], fields: dict[str, Any]
    ) -> Self | None:
        if not is_roster_of(fields, self.kept.roster, self.kept.fingerprint):
            return None
        roster, earlier = upgraded_roster(tensors, fields, self.kept.roster), fields["settings"]
        settings = {key: earlier[key] for key in REMEMBERED if key in earlier}
        return replace(
            self,
            kept=replace(self.kept, roster=roster),
            at_hand=Archive(tensors["embedded"].numpy(), compact(tensors["embeddings"])),
            shift=without_samples(unpack_shift(tensors, fields["shift"]), roster),
            settings=settings | {"keep": {"archive": earlier.get("keep", {}).get("archive", True)}},
        )

    def _from_lists(self, folder: RunFolder) -> Self:
        """A folder from before version 0.4, or one that holds little more than a kept set."""
        found, kept = self, self.kept
        is_old = kept.roster.parts[0].drawn or not kept.roster.parts[0].kind
        for run in [folder, *folder.earlier()] if is_old else ():
            summary = read_json(path) if (path := run.locate(SUMMARY)).is_file() else {}
            if is_summary_of(summary, kept.fingerprint):
                roster = roster_from_lists(kept.roster, summary, path, run.locate(SAMPLES))
                settings = {"S": summary.get("S")}
                found = replace(self, kept=replace(kept, roster=roster), settings=settings)
                break
        try:
            certificate = load_certificate(folder.locate(CERTIFICATE))
        except InputError:
            return found
        if not isinstance(certificate, Certificate) or certificate.fingerprint != kept.fingerprint:
            return found
        settings = found.settings | {"rule": certificate.rule}
        return replace(
            found, shift=without_samples(certificate.shift, found.kept.roster), settings=settings
        )
