"""The `export` command: a copy of the data without the samples that can go."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.draft import drafted, require_free
from drss_dl._support.errors import InputError
from drss_dl.app.hydra_job import run_job
from drss_dl.app.settings import listed_paths
from drss_dl.app.spreadsheet import write_csv
from drss_dl.app.stored_run import StoredRun
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.screening.certificate import HAZARD
from drss_dl.sources.gathering import place_of
from drss_dl.sources.roster import HELD_OUT, Roster
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Piece, source_of_record, staying_rows
from drss_dl.sources.tables.source import with_code_page

CORRECTIONS = "corrected_labels.csv"


def export(cfg: DictConfig) -> Path:
    if OmegaConf.is_missing(cfg, "kept") or OmegaConf.is_missing(cfg, "to"):
        raise InputError(
            "Set kept=... to a training run's folder, and to=... to a new file or folder."
        )
    run, target = StoredRun.named_by(cfg), as_path(cfg.to).absolute()
    kept, roster, moved = run.kept, run.roster, listed_paths(cfg.source)
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError(
            "A precomputed kernel cannot be exported. The kept set holds its kept part."
        )
    require_free(target)
    if roster is None:
        record = with_code_page(run.source(), cfg)
        piece = Piece(record, next(iter(moved), None), partial(staying_rows, record, kept=kept))
        stays = source_of_record(record).export(piece, target)
        total, held_out = len(stays), len(stays) - kept.n_total
    else:
        tests = np.repeat(
            [part.get("is_test", False) for part in roster.parts], np.diff(roster.starts)
        )
        roster = roster.without(
            np.flatnonzero(tests[roster.serials])
        )  # a file of their own stays so
        stays = np.isin(roster.positions, [HELD_OUT, *kept.indices.tolist()])
        _write(list(_pieces(roster, stays, moved, cfg)), roster, stays, target)
        total, held_out = len(roster), int((roster.positions == HELD_OUT).sum())
    print(f"Wrote {stays.sum():,} of {total:,} samples ({held_out:,} held out) to {target}.")
    print(*_remarks(kept, run.path), sep="\n")
    return target


def _pieces(
    roster: Roster, stays: np.ndarray, moved: list[Path], cfg: DictConfig
) -> Iterator[Piece]:
    if len(moved) > len(roster.parts):
        raise InputError(f"source names {len(moved)} paths, but the run read {len(roster.parts)}.")
    for number, (part, start) in enumerate(zip(roster.parts, roster.starts, strict=False)):
        mask = np.isin(np.arange(start, start + part["count"]), roster.serials[stays])
        rows, fixed = roster.serials - start, stays & roster.corrected
        fixed &= (rows >= 0) & (rows < part["count"])
        labels = dict(zip(rows[fixed].tolist(), roster.labels[fixed].tolist(), strict=True))
        if mask.any() or not number:
            place = moved[number] if number < len(moved) else None
            yield Piece(with_code_page(part, cfg), place, partial(_given, mask), labels)


def _given(mask: np.ndarray, labels: Any) -> np.ndarray:
    return mask


def _write(pieces: list[Piece], roster: Roster, stays: np.ndarray, target: Path) -> None:
    first = source_of_record(pieces[0].record)
    if len(pieces) == 1 and not pieces[0].labels:
        first.export(pieces[0], target)
        return
    alike = all(source_of_record(piece.record) is first for piece in pieces)
    if alike and first.export_joined(pieces, target):
        return
    with drafted(target) as draft:
        for number, piece in enumerate(pieces):
            name = Path(place_of(piece.record)).name.translate(str.maketrans("", "", "*?[]"))
            source_of_record(piece.record).export(piece, draft / f"{number}-{name}")
        if len(fixed := np.flatnonzero(stays & roster.corrected)):
            rows = zip(
                (roster.ids[row] for row in fixed.tolist()), roster.labels[fixed], strict=True
            )
            write_csv(draft / CORRECTIONS, ["id", "label"], rows)
    print("These formats cannot be joined, so the folder has a copy of each file that was read.")
    if len(fixed):
        print(f"They have their labels as they came. {CORRECTIONS} lists {len(fixed):,} changes.")


def _remarks(kept: KeptSet, path: Path) -> Iterator[str]:
    if kept.n_merged:
        yield f"Keep the kept set: it alone has the means of the {kept.n_merged:,} merged samples."
    yield f"The source is untouched. Refit from {path}, as certified."
    reserve = "one: see training_weight in samples.csv" if kept.reserve else "none"
    yield f"{HAZARD} This copy has {reserve}."


def main() -> None:
    run_job("export", export)
