"""Settings that were given on the command line, and that the other settings leave idle."""

import logging
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from drss_dl._support.targets import TUBE

log = logging.getLogger(__name__)

Lookup = Callable[[str], Any]  # from a key to its value, or None


class Idle(NamedTuple):
    keys: str  # patterns, with spaces between them
    when: Callable[[Lookup], bool]
    reason: str


def _kernel(get: Lookup) -> str:
    return str(get("kernel.name") or get("kernel"))


def _has_encoder(get: Lookup) -> bool:
    return get("dataset.kind") in ("images", "text")


def _is_from_hub(name: str) -> bool:
    from drss_dl.models.images.networks import is_hub_name  # slow to import

    return is_hub_name(name)


def _reads_samples(get: Lookup) -> bool:
    return any(get(key) is not None for key in ("add", "predict", "target", "archive"))


READING = "dataset.[!e]* backbone.*"  # dataset.encoding is also for lists of ids
IDLE = {
    "train": [
        Idle(
            "backbone backbone.*", lambda get: not _has_encoder(get), "this data needs no encoder"
        ),
        Idle("backbone.prompt", lambda get: get("dataset.kind") != "text", "it is for texts"),
        Idle("head.*", lambda get: get("dataset.kind") == "table", "a table gets no head"),
        Idle(
            "head.epochs head.batch_size head.lr head.weight_decay head.standardize",
            lambda get: get("head.dim") is None,
            "head.dim is null, so no head is trained",
        ),
        Idle(
            "kernel.gamma",
            lambda get: _kernel(get) not in ("rbf", "polynomial"),
            "it is for kernel.name=rbf or polynomial",
        ),
        Idle(
            "kernel.degree kernel.coef0",
            lambda get: _kernel(get) != "polynomial",
            "it is for kernel.name=polynomial",
        ),
        Idle(
            "S",
            lambda get: None not in (get("shift.low"), get("shift.high")),
            "shift.low and shift.high give the range",
        ),
        Idle(
            "dataset.image_size",
            lambda get: _is_from_hub(get("backbone.name")),
            "a model of the hub has its own preprocessing",
        ),
        Idle(
            "dataset.label dataset.image dataset.weight dataset.group dataset.id",
            lambda get: get("dataset.kind") == "images" and get("dataset.path") is None,
            "it names a column, and these images come from folders",
        ),
        Idle(
            "keep.* multi_class effort time_limit",
            lambda get: get("screen") == "features",
            "it is for screen=samples",
        ),
        Idle(
            "loss",
            lambda get: get("screen") == "features" and get("loss") != "squared_hinge",
            "screen=features always uses the squared hinge",
        ),
        Idle("epsilon", lambda get: get("loss") != TUBE, f"it is for loss={TUBE}"),
        Idle("multi_class", lambda get: get("loss") == TUBE, "a regression has no classes"),
        Idle("effort time_limit", lambda get: get("rule") != "best", "only rule=best searches"),
    ],
    "refit": [
        Idle(READING, lambda get: not _reads_samples(get), "no samples are read"),
    ],
    "update": [
        Idle("allow_repeat", lambda get: get("add") is None, "it is for add"),
        Idle(READING, lambda get: not _reads_samples(get), "no samples are read"),
    ],
}


def warn_of_unused(command: str, cfg: DictConfig, overrides: Iterable[str]) -> None:
    def get(key: str) -> Any:
        return OmegaConf.select(cfg, key, throw_on_resolution_failure=False)

    for word, _, value in (override.partition("=") for override in overrides):
        for idle in IDLE.get(command, ()) if value != "null" else ():
            key = word.lstrip("+")
            if any(fnmatchcase(key, pattern) for pattern in idle.keys.split()) and idle.when(get):
                log.warning("%s has no effect: %s.", key, idle.reason)
                break
