"""Checks of the config, made before any long work starts."""

from pathlib import Path

from omegaconf import DictConfig, ListConfig, OmegaConf

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import check_number
from drss_dl._support.memory import MAX_CLASSES
from drss_dl._support.parallel import check_jobs
from drss_dl.keeping.thinning import check_share
from drss_dl.screening.certifier import check_time_limit
from drss_dl.screening.rules import check_rule
from drss_dl.screening.samples import check_memory_limit
from drss_dl.sources.embeddings.patterns import matching
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.svm.classes import check_scheme
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.losses import get_loss

WHOLE_NUMBERS = {  # and the range of each
    "seed": (0, 2**63 - 1),
    "head.dim": (1, 4096),
    "head.epochs": (1, 10**6),
    "head.batch_size": (1, 10**9),
    "backbone.batch_size": (1, 8192),
}
MAX_IMAGE_SIZE, MAX_BATCH_PIXELS = 4096, 2**28
NOT_NUMBERS = ("head.dim", None), ("head.epochs", "auto")
INPUT_KEYS = (
    *("dataset.path", "dataset.labels", "dataset.test", "backbone.weights", "embeddings"),
    *("add", "target", "weights", "predict", "archive", "forget", "relabel", "input"),
)


def check_settings(cfg: DictConfig) -> None:
    if missing := sorted(_missing_keys(cfg)):
        raise InputError(f"Set {' and '.join(f'{key}=...' for key in missing)}")
    if cfg.lam != "auto" or cfg.screen == "features":
        check_number(cfg.lam, "lam", positive=True)
    check_share(cfg.keep.share, "keep.share")
    check_share(cfg.keep.reserve or 0, "keep.reserve")
    check_jobs(cfg.n_jobs)
    check_memory_limit(cfg.get("memory_limit"))
    check_number(cfg.S, "S")
    check_number(cfg.effort, "effort")
    check_time_limit(cfg.get("time_limit"))
    check_number(cfg.head.lr, "head.lr", positive=True)
    check_number(cfg.head.weight_decay, "head.weight_decay")
    for key, (least, most) in WHOLE_NUMBERS.items():
        value = OmegaConf.select(cfg, key)
        if (not isinstance(value, int) or value < least) and (key, value) not in NOT_NUMBERS:
            raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}.")
        if isinstance(value, int) and value > most:
            raise InputError(f"{key} is {value:,}, and the limit is {most:,}.")
    size = cfg.dataset.get("image_size")
    if isinstance(size, int) and (
        size > MAX_IMAGE_SIZE or size**2 * cfg.backbone.batch_size > MAX_BATCH_PIXELS
    ):
        raise InputError(
            f"dataset.image_size={size} is over the limit, which is {MAX_IMAGE_SIZE:,}, and "
            f"{MAX_BATCH_PIXELS:,} pixels in a batch of backbone.batch_size images."
        )
    get_loss(cfg.loss)
    check_rule(cfg.rule)
    check_scheme(cfg.multi_class)
    choose_device(cfg.device)
    _check_task(cfg)
    if not isinstance(cfg.report.scales, ListConfig):
        raise InputError(f"report.scales must be a list such as [0.5,2], not {cfg.report.scales}.")
    for scale in cfg.report.scales:
        check_number(scale, "Each of report.scales", positive=True)


def check_class_count(count: int, cfg: DictConfig) -> None:
    if count > MAX_CLASSES:
        raise InputError(f"There are {count:,} classes, and the limit is {MAX_CLASSES:,}.")
    if count < 2:
        raise InputError("There is a single class, where two are needed.")
    if cfg.screen == "samples":
        check_scheme(cfg.multi_class, count)


def _check_task(cfg: DictConfig) -> None:
    if cfg.screen not in ("samples", "features"):
        raise unknown_name("value of screen", cfg.screen, ["samples", "features"])
    for key in (
        "audit",
        "progress",
        "dataset.check_shards",
        "keep.merge",
        "head.standardize",
        "keep.archive",
    ):
        check_switch(cfg, key)
    if cfg.dataset.get("scale") != "auto":
        check_switch(cfg, "dataset.scale")
    kernel = build_kernel(cfg)
    if cfg.dataset.kind != "table" and (kernel or cfg.screen == "features"):
        raise InputError("Kernels and screen=features are for dataset=table.")
    if cfg.get("memory_limit") is not None and (kernel or cfg.screen == "features"):
        raise InputError("Kernels and screen=features hold all samples, and take no memory_limit.")
    if cfg.screen == "features" and (kernel or cfg.audit):
        raise InputError("Kernels and audit=true are for screen=samples.")


def check_switch(cfg: DictConfig, key: str) -> None:
    """Any word would count as true, even "no"."""
    if not isinstance(value := OmegaConf.select(cfg, key, default=False), int):
        raise InputError(f"{key} must be true or false, not {value!r}.")


def build_kernel(cfg: DictConfig) -> Kernel | None:
    if isinstance(cfg.kernel, str):
        return check_kernel(cfg.kernel)
    return check_kernel(Kernel(**cfg.kernel))


def _missing_keys(cfg: DictConfig) -> list[str]:
    missing = [str(key) for key in cfg.dataset if OmegaConf.is_missing(cfg.dataset, key)]
    listed = "root" in missing and cfg.dataset.get("path") is not None  # images, in a table
    return [f"dataset.{key}" for key in missing if not listed]


def trains_head(cfg: DictConfig) -> bool:
    return cfg.dataset.kind != "table" and cfg.head.dim is not None


def input_files(cfg: DictConfig) -> list[Path]:
    """Every path that the settings name for reading."""
    values = (OmegaConf.select(cfg, key) for key in INPUT_KEYS)
    return [path for value in values for own in listed_paths(value) for path in matching(own)]


def listed_paths(value: object) -> list[Path]:
    """From a setting that names none, one or a list."""
    listed = value if isinstance(value, ListConfig) else [value]
    return [as_path(own) for own in listed if own is not None]
