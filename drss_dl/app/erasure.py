"""What forgetting a sample reaches beyond the run's own files, and what it does not."""

from pathlib import Path

import numpy as np
from omegaconf import DictConfig

from drss_dl.app.hydra_job import output_folder
from drss_dl.app.settings import listed_paths
from drss_dl.app.stored_run import StoredRun
from drss_dl.keeping.revise import located, never_needed
from drss_dl.runs.names import ARCHIVE
from drss_dl.sources.gathering import place_of
from drss_dl.sources.roster import HELD_OUT, Roster
from drss_dl.sources.sample_cache import forget_everywhere
from drss_dl.sources.settings import as_path


def forget_in_cache(roster: Roster | None, ids: list[str], cfg: DictConfig) -> None:
    if ids and roster is not None and roster.keys is not None:
        for folder in _caches(roster, cfg):
            forget_everywhere(folder, roster.keys[roster.rows_of(ids)])


def what_forgetting_means(
    run: StoredRun, roster: Roster | None, ids: list[str], cfg: DictConfig
) -> dict[str, str]:
    """Lines for the user. They name no id, since the output may end in a log."""
    if not ids:
        return {}
    kept, model = run.kept, run.kept.model
    if roster is None:
        positions = np.array(located(kept, ids))
        in_first = positions < (kept.ledger[0].size if kept.ledger else kept.n_total)
        sources = [place_of(kept.source)] if kept.source else ["the data that was read"]
    else:
        rows = roster.rows_of(ids)
        positions, parts = (
            roster.positions[rows],
            roster.starts.searchsorted(roster.serials[rows], "right"),
        )
        in_first = (parts == 1) & (positions != HELD_OUT)
        sources = [place_of(roster.parts[number - 1]) for number in np.unique(parts)]
    trained = positions[positions != HELD_OUT]
    found = ["the samples have left the run's kept set, archive, lists and report"]
    if removable := int(never_needed(kept)[trained].sum()):
        found.append(
            f"the last layer provably never depended on {removable:,} of them, being removable"
        )
    if held_out := len(ids) - len(trained):
        found.append(f"{held_out:,} were held out, and never trained on")
    fitted = {
        "the head": model.encoder and model.encoder.head_weight is not None,
        "the columns' scaling, words and fill values": model.columns and _is_fitted(model.columns),
        "the regions' centres": kept.region_map is not None,
    }
    lines = {"Forgotten": "; ".join(found)}
    if in_first.any() and any(fitted.values()):
        lines["Still shaped by them"] = (
            f"{' and '.join(name for name, was in fitted.items() if was)}: fitted on "
            f"{in_first.sum():,} of them, and unchanged. To undo that too, train again without them"
        )
    places = [*sources, *map(str, _other_places(run, roster, cfg)), "any export, copy or backup"]
    return lines | {"Not touched": f"erase them yourself from {'; '.join(places)}"}


def _is_fitted(columns: object) -> bool:
    own = vars(columns)
    return bool(own["categories"]) or bool(
        own["numbers"][:2].any() or (own["numbers"][2] != 1).any()
    )


def _other_places(run: StoredRun, roster: Roster | None, cfg: DictConfig) -> list[Path | str]:
    folder, own = output_folder(cfg), run.folder.locate(ARCHIVE)
    places: list[Path | str] = [
        path for path in listed_paths(cfg.archive) if path.absolute() != own
    ]
    places += [] if run.is_in(folder) else [f"the run in {run.folder.path}"]
    moves_there = not run.is_in(folder) and folder.own_files()
    if folder.earlier() or moves_there:
        places.append(f"the older runs in {folder.path / 'previous'}")
    if not own.is_file() and roster and roster.settings.get("keep", {}).get("archive"):
        places.append(f"{ARCHIVE}, wherever it was moved")
    encoder = run.kept.model.encoder
    for cache in _caches(roster, cfg) if encoder and encoder.backbone else ():
        if roster is None or roster.keys is None or any(cache.glob("*.safetensors")):
            places.append(f"what an earlier version cached in {cache}")
    return places


def _caches(roster: Roster | None, cfg: DictConfig) -> set[Path]:
    trained = roster and roster.settings.get("cache_dir")
    return {as_path(own).absolute() / "features" for own in (trained, cfg.cache_dir) if own}
