"""Telling a run's files from a user's by their contents, where no manifest vouches for them."""

import re
from pathlib import Path

from drss_dl._support.storage import format_name
from drss_dl.runs import names

TENSOR_FILES = (names.CERTIFICATE, names.KEPT_SET, names.MODEL, names.ROSTER, names.ARCHIVE)
OPENINGS = {  # such text counts only beside one of our tensor files
    names.SUMMARY: r'\{\s*"screened":',
    names.REPORT: r"(?s).*<title>[^<]*drss-dl",
    names.SAMPLES: r"id,(line,)?label,margin,removable",
    names.FEATURES: r"feature,coefficient,removable\r",
    names.PREDICTIONS: r"id,prediction(,(stable|probability|low|high|line|unfamiliar|p\w+_\d+))*\r",
    names.EXPLANATIONS: r"row,id,label,contribution\r",
    names.SUSPECTS: r"id,label,suggested,probability\r",
    "added.csv": r"id,label,keep,position\r",
    names.RESTORE: r"position\r",
}
TABLES = {  # how each starts, and its plots
    names.SWEEP_TABLE: (r".*lam,S,screening_rate,paper_rate,", [names.SWEEP_PLOT]),
    names.RATES: (r"screened,data,lam,a,S,paper_rate,rate", ["samples_*.png", "features_*.png"]),
}
HYDRA_FILES = ("config.yaml", "hydra.yaml", "overrides.yaml")


def recognised_files(folder: Path) -> set[str]:
    found = {name for name in TENSOR_FILES if format_name(folder / name).startswith("drss-dl ")}
    if found:
        found |= {name for name, start in OPENINGS.items() if re.match(start, _head(folder / name))}
    for name, (start, plots) in TABLES.items():
        if re.match(start, _head(folder / name)):
            found |= {name, *(path.name for plot in plots for path in folder.glob(plot))}
    for command, settings in names.SETTINGS.items():
        hydra = _head(folder / settings / "hydra.yaml")
        if "drss_dl.conf" in hydra and f"name: {command}\n" in hydra:
            found |= {f"{command}.log", *(f"{settings}/{name}" for name in HYDRA_FILES)}
            found |= {names.FAILURE} if "mode: MULTIRUN" in hydra else set()
    return {name for name in found if (folder / name).is_file()}


def _head(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return file.read(2**16).decode(errors="replace")
