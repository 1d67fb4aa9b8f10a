"""What forgetting a sample reaches beyond the run's own files, and what it does not."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl.keeping.fitting import fit
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import never_needed
from drss_dl.models.columns import Columns
from drss_dl.models.sample_cache import forget_everywhere
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import ARCHIVE, MANIFEST, PREVIOUS
from drss_dl.runs.stored import Stored
from drss_dl.samples.hashes import buried, content_keys
from drss_dl.samples.roster import TRAIN, Roster


def forget_in_cache(kept: KeptSet, caches: Iterable[Path], also_deleted: bool = False) -> None:
    _forget_keys(kept.roster, caches, kept.deleted_indices.numpy() if also_deleted else None, kept)


def erase_traces(
    kept: KeptSet, roster: Roster, ids: Sequence[str], folder: RunFolder, caches: Iterable[Path]
) -> None:
    """Of all the samples that this roster has forgotten. `ids` are those that are named now."""
    _forget_keys(roster, caches, None, kept)
    for run in folder.earlier():
        if holds_forgotten(run, roster, ids):
            names = sorted(
                {*run.own_files(), MANIFEST},
                key=lambda name: name.endswith((".safetensors", MANIFEST)),
            )
            for path in (run.path / name for name in names):  # what identifies it goes last
                path.unlink(missing_ok=True)
            for path in [
                *sorted(run.path.rglob("*"), reverse=True),
                run.path,
                folder.path / PREVIOUS,
            ]:
                with suppress(OSError):  # it is a file of the user's, or holds one
                    path.rmdir()
    for path in [*folder.path.glob(".export-*"), *folder.path.glob(".*.partial")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def holds_forgotten(run: RunFolder, roster: Roster, ids: Sequence[str]) -> bool:
    """A run of other data does not, and its kept set may be all that is left of that data."""
    gone = roster.forgotten
    try:
        if (stored := Stored.open(run)).archive_has_forgotten():
            return True
        other = stored.kept.roster
    except InputError:
        names = [name.encode(errors="replace") for name in ids if roster.id_hashes is not None]
        lists = (run.locate(name).read_bytes() for name in run.own_files() if name.endswith(".csv"))
        return any(b"\n" + name + b"," in content for content in lists for name in names)
    if (
        other.parts[0].sha256 == roster.parts[0].sha256
        and other.is_live[gone[gone < len(other)]].any()
    ):
        return True
    return any(
        np.isin(buried(other.column(name)[other.is_live]), own[own != 0]).any()
        for name in ("keys", "id_hashes")
        for own in [roster.column(name)[gone]]
    )


def what_forgetting_means(stored: Stored, ids: Sequence[str]) -> dict[str, str]:
    """Lines for the user. They name no id, since the output may end in a log."""
    kept, roster, model = stored.kept, stored.kept.roster, stored.kept.model
    rows = roster.rows_of(ids)
    found = [
        "the samples have left the run's kept set, archive, lists, report, earlier states and cache"
    ]
    removable = int(never_needed(kept)[roster.positions(rows)].sum())
    is_counted = "balanced" in (roster.class_weight, roster.group_weight)  # in the others' weights
    if removable and not is_counted and fit(kept, False, CPU)[0].assurance == "certified":
        found.append(
            f"the last layer provably never depended on {removable:,} of them, being removable"
        )
    if held_out := int((roster.split[rows] != TRAIN).sum()):
        found.append(f"{held_out:,} were held out, and never trained on")
    fitted = {
        "your network": kept.origin is not None,
        "the head": model.encoder and model.encoder.head_weight is not None,
        "the columns' scaling and fill values": model.columns and _is_fitted(model.columns),
        "the target's centre and scale": model.target,
        "the larger regions' centres": kept.region_map is not None,
    }
    lines, in_first = (
        {"Forgotten": "; ".join(found)},
        (rows < roster.parts[0].count) & (roster.split[rows] == TRAIN),
    )
    if in_first.any() and any(fitted.values()):
        lines["Still shaped by them"] = (
            f"{' and '.join(name for name, was in fitted.items() if was)}: fitted on "
            f"{in_first.sum():,} of them, and unchanged. To undo that too, train again without them"
        )
    return lines


def untouched(
    stored: Stored, ids: Sequence[str], elsewhere: Sequence[object], caches: Iterable[Path]
) -> str:
    roster, encoder = stored.kept.roster, stored.kept.model.encoder
    rows = roster.rows_of(ids)
    places = [
        part.name
        for part, own in zip(roster.parts, roster.part_rows(), strict=True)
        if np.isin(own, rows).any()
    ]
    places += map(str, elsewhere)
    if (
        stored.archive is None
        and stored.settings.get("keep", {}).get("archive")
        and not roster.parts[0].shards
    ):
        places.append(f"{ARCHIVE}, wherever it was moved")
    for cache in (own / "features" for own in caches) if encoder and encoder.backbone else ():
        if roster.keys is None or any(cache.glob("*.safetensors")):
            places.append(f"what an earlier version cached in {cache}")
    places.append("any export, copy or backup")
    return f"erase them yourself from {'; '.join(dict.fromkeys(places))}"


def _forget_keys(
    roster: Roster, caches: Iterable[Path], deleted: np.ndarray | None, kept: KeptSet
) -> None:
    if roster.keys is None or not (kept.model.encoder and kept.model.encoder.backbone):
        return
    gone = roster.keys[roster.forgotten]
    released = gone[:0] if deleted is None else roster.keys[roster.counted[deleted]]

    def is_gone(cached: list[bytes]) -> list[bool]:
        keys = content_keys(cached)
        return list((np.isin(keys, released) | np.isin(buried(keys), gone)).tolist())

    for folder in caches if len(gone) or len(released) else ():
        forget_everywhere(folder / "features", is_gone)


def _is_fitted(columns: Columns) -> bool:
    return bool(columns.numbers[:2].any() or (columns.numbers[2] != 1).any())
