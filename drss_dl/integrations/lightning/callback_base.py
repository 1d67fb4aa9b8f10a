"""A callback that the Trainers of both `lightning` and `pytorch_lightning` take as their own."""

import importlib
import sys
from typing import TYPE_CHECKING

from lightning_utilities.core import rank_zero

if TYPE_CHECKING:
    from lightning.pytorch import Callback as EitherCallback
else:
    # Whichever package is imported last takes over the other's log, so the user's gets it back.
    _packages = sorted(
        ["lightning.pytorch", "pytorch_lightning"], key=lambda p: p not in sys.modules
    )
    _first = importlib.import_module(_packages[0])
    _log = rank_zero.log
    _second = importlib.import_module(_packages[1])
    rank_zero.log = _log

    class EitherCallback(_first.Callback, _second.Callback):
        pass


__all__ = ["EitherCallback"]
