"""The files that a screening leaves in its folder."""

import logging
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from drss_dl.storage import remove_partial_files

log = logging.getLogger(__name__)

CERTIFICATE = "certificate.safetensors"
KEPT_SET = "kept.safetensors"
MODEL = "model.safetensors"


def make_room(folder: Path, names: Sequence[str]) -> None:
    """Move earlier results aside, in this order: a kept set may be all that is left of its data."""
    for name in names:
        remove_partial_files(folder, name)
    present = [name for name in names if (folder / name).exists()]
    if not present:
        return
    place = next(p for n in count(1) if not (p := folder / "previous" / str(n)).exists())
    place.mkdir(parents=True)
    for name in present:
        (folder / name).rename(place / name)
    log.info("Moved the earlier results to %s.", place)
