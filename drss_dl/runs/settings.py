"""The settings of a run: typed, and checked once, before any long work."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import check_number, check_switch, choose_device
from drss_dl._support.memory import MAX_CLASSES
from drss_dl._support.parallel import Workers, check_jobs
from drss_dl._support.storage import as_path
from drss_dl._support.targets import TUBE, Target
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.shards.patterns import matching
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.schema import Layout
from drss_dl.keeping.headroom import AUTO, check_kept_share, check_share
from drss_dl.models.encoding_terms import Recipe, Work
from drss_dl.runs.shifts import ShiftRecipe
from drss_dl.samples.layouts import training_layout
from drss_dl.screening.certifier import check_time_limit
from drss_dl.screening.rules import check_rule
from drss_dl.screening.samples import check_memory_limit
from drss_dl.shifts import Shift, check_shift
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.classes import check_scheme
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.losses import get_loss

BALL = 1.1  # the paper's radius, for a shift that has no size of its own
GROUPS, REGRESSION_REGIONS = 1.0, 0.25  # twenty factors move a model far more than a few do
RESERVE = 0.02  # by default, where a head is trained
MAX_IMAGE_SIZE, MAX_BATCH_PIXELS = 4096, 2**28


class Head(NamedTuple):
    dim: int
    epochs: int | str
    batch_size: int
    lr: float
    standardize: bool
    weight_decay: float


class Keep(NamedTuple):
    share: float | str | None  # as it was given
    reserve: float
    merge: bool
    archive: bool

    @property
    def least(self) -> float | str:
        """Without an archive, only headroom lets an update be certified again."""
        return (0.0 if self.archive else AUTO) if self.share is None else self.share


class Data(NamedTuple):
    """What to read, and how."""

    kind: str
    source: Source | None
    layout: Layout
    split: Any  # "auto", three shares, a column, or None
    test: Source | None
    scale: bool | str


@dataclass(frozen=True)
class Settings:
    data: Data
    recipe: Recipe
    work: Work
    head: Head | None
    keep: Keep
    shift: ShiftRecipe | Shift
    kernel: Kernel | None
    screen: str
    lam: Any
    S: float
    loss: str
    epsilon: float | Target  # a `Target` once the labels' centre and scale are fixed
    multi_class: str
    class_weight: Any
    group_weight: Any
    rule: str
    effort: float
    time_limit: float | None
    memory_limit: float | None
    audit: bool
    seed: int
    scales: Sequence[float]

    @classmethod
    def of(cls, values: Mapping[str, Any], data: Any = None) -> Self:
        """From all the settings of `train`. `data` stands in place of the dataset's path."""
        own, backbone, keep = values["dataset"], values["backbone"], values["keep"]
        size = check_number(_usual_size(values) if values["S"] is None else values["S"], "S")
        head, shift = _head(values["head"], own["kind"]), values["shift"]
        if values["screen"] not in ("samples", "features"):
            raise unknown_name("value of screen", values["screen"], ["samples", "features"])
        if values["lam"] != "auto" or values["screen"] == "features":
            check_number(values["lam"], "lam", positive=True)
        if not isinstance(scales := values["report"]["scales"], list | tuple):
            raise InputError(f"report.scales must be a list such as [0.5,2], not {scales}.")
        check_memory_limit(values["memory_limit"])
        check_time_limit(values["time_limit"])
        reserve = RESERVE * bool(head) if keep["reserve"] is None else keep["reserve"]
        kernel, is_regression = values["kernel"], values["loss"] == TUBE
        shift = (
            ShiftRecipe(size=size, **shift) if isinstance(shift, Mapping) else check_shift(shift)
        )
        merge = is_regression and _has_groups(shift) if keep["merge"] is None else keep["merge"]
        settings = cls(
            _data(own, data, cache_folder(values["cache_dir"]), is_regression),
            _recipe(backbone, own),
            work_of(values, backbone["weights"], cache_folder(values["cache_dir"]))._replace(
                batch_size=_whole(backbone["batch_size"], "backbone.batch_size", 8192)
            ),
            head,
            Keep(
                None if keep["share"] is None else check_kept_share(keep["share"], "keep.share"),
                check_share(reserve, "keep.reserve"),
                check_switch(merge, "keep.merge"),
                check_switch(keep["archive"], "keep.archive"),
            ),
            shift,
            check_kernel(Kernel(**kernel) if isinstance(kernel, Mapping) else kernel),
            **{
                key: values[key]
                for key in (
                    "screen",
                    "lam",
                    "class_weight",
                    "group_weight",
                    "time_limit",
                    "memory_limit",
                )
            },
            S=size,
            loss=get_loss(values["loss"]).name,
            epsilon=check_epsilon(values["epsilon"]),
            multi_class="ovr" if is_regression else check_scheme(values["multi_class"], 3),
            rule=check_rule(values["rule"]),
            effort=check_number(values["effort"], "effort"),
            audit=check_switch(values["audit"], "audit"),
            seed=_whole(values["seed"], "seed", 2**63 - 1, least=0),
            scales=[check_number(own, "Each of report.scales", positive=True) for own in scales],
        )
        settings._check_task()
        return settings

    @property
    def device(self) -> torch.device:
        return self.work.device

    @property
    def n_jobs(self) -> Workers:
        return self.work.n_jobs

    @property
    def progress(self) -> bool:
        return self.work.progress

    @property
    def is_regression(self) -> bool:
        return self.loss == TUBE

    @property
    def is_gram(self) -> bool:
        return self.kernel is not None and self.kernel.name == "precomputed"

    @property
    def inputs(self) -> list[Path]:
        return files_named(
            self.data.source, self.data.layout.labels, self.data.test, self.work.weights
        )

    def remembered(self) -> dict[str, Any]:
        """What an update needs, beyond what the kept set knows."""
        plain = "S", "rule", "effort", "time_limit", "multi_class", "memory_limit"
        return {key: getattr(self, key) for key in plain} | {
            "cache_dir": str(self.work.cache_dir),
            "keep": {"archive": self.keep.archive, "share": self.keep.share},
            "report": {"scales": list(self.scales)},
        }

    def check_class_count(self, count: int) -> None:
        if self.is_regression:
            return
        if count > MAX_CLASSES:
            raise InputError(f"There are {count:,} classes, and the limit is {MAX_CLASSES:,}.")
        if count < 2:
            raise InputError("There is a single class, where two are needed.")
        if self.screen == "samples":
            check_scheme(self.multi_class, count)

    def _check_regression(self) -> None:
        refused = {
            "class_weight is for classes, and a regression has none. See dataset.weight and "
            "group_weight.": self.class_weight is not None,
            "A regression takes no kernel, since it gains by merging, and under a kernel a mean "
            "is no sample.": self.kernel,
            "screen=features is for classes: its rule is proven for the squared hinge "
            "alone.": self.screen == "features",
            "A regression holds all rows in memory, and takes no memory_limit.": self.memory_limit,
            "Folders and built-in sets give classes. For a regression, list the images and their "
            "numbers in a table, as dataset.path.": self.data.layout.in_folders,
        }
        for cause in filter(refused.get, refused):
            raise InputError(cause)

    def _check_task(self) -> None:
        if self.is_regression:
            self._check_regression()
        is_special, size = self.kernel or self.screen == "features", self.recipe.image_size
        if self.data.kind != "table" and is_special:
            raise InputError("Kernels and screen=features are for dataset=table.")
        if self.memory_limit is not None and is_special:
            raise InputError(
                "Kernels and screen=features hold all samples, and take no memory_limit."
            )
        if self.screen == "features" and (self.kernel or self.audit):
            raise InputError("Kernels and audit=true are for screen=samples.")
        if isinstance(size, int) and (
            size > MAX_IMAGE_SIZE or size**2 * self.work.batch_size > MAX_BATCH_PIXELS
        ):
            raise InputError(
                f"dataset.image_size={size} is over the limit, which is {MAX_IMAGE_SIZE:,}, and "
                f"{MAX_BATCH_PIXELS:,} pixels in a batch of backbone.batch_size images."
            )


def check_epsilon(epsilon: Any) -> float | Target:
    return epsilon if isinstance(epsilon, Target) else check_number(epsilon, "epsilon")


def target_of(epsilon: float | Target, labels: np.ndarray) -> Target:
    """Centred and scaled by these training labels, unless that is fixed already."""
    if isinstance(epsilon, Target):
        return epsilon
    return Target(epsilon, float(np.median(labels)), float(labels.std()) if np.ptp(labels) else 1.0)


def loss_terms(loss: str, epsilon: float | Target, labels: np.ndarray) -> dict[str, Any]:
    return {"loss": loss} | ({"epsilon": target_of(epsilon, labels)} if loss == TUBE else {})


def _usual_size(values: Mapping[str, Any]) -> Any:
    own, shift = values["dataset"], values["shift"]
    if not isinstance(shift, Mapping):
        return own.get("default_S", GROUPS)
    if shift["name"] != "group":
        return own.get("default_S", BALL)
    return REGRESSION_REGIONS if values["loss"] == TUBE and own.get("group") is None else GROUPS


def _has_groups(shift: ShiftRecipe | Shift) -> bool:
    if isinstance(shift, ShiftRecipe):
        return shift.name in ("group", "regions")
    return plain_groups(shift) is not None


def cache_folder(given: Any) -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "drss-dl")
    return as_path(usual if given is None else given).absolute()


def work_of(values: Mapping[str, Any], weights: Any, cache_dir: Path | None = None) -> Work:
    progress = check_switch(values.get("progress", False), "progress")
    return Work(
        choose_device(values["device"]),
        weights,
        cache_dir,
        n_jobs=check_jobs(values.get("n_jobs")),
        progress=progress,
    )


def files_named(*values: Any) -> list[Path]:
    """By settings that each hold a path, a pattern, a list of them, or something else."""
    listed = (own for value in values for own in (value if isinstance(value, list) else [value]))
    return [
        path
        for own in listed
        if isinstance(own, str | os.PathLike)
        for path in matching(as_path(own))
    ]


def _data(own: Mapping[str, Any], data: Any, cache_dir: Path, numeric: bool) -> Data:
    kind, builtin, more = own["kind"], own.get("builtin"), dict[str, Any]()
    given = next(
        (place for place in (data, own.get("path"), own.get("root")) if place is not None), None
    )
    if given is None and not builtin:
        raise InputError(f"Set dataset.{'root' if 'root' in own else 'path'}=...")
    item = "image" if kind == "images" else "text"
    source, test = (
        None if place is None else as_source(place, item) for place in (given, own.get("test"))
    )
    if kind == "images" and data is None and own.get("path") is None:
        more = {"in_folders": True, "root": None}
    if builtin:
        more["download_to"] = str(cache_dir / builtin)
    layout = training_layout(own, prefers_vectors=kind == "embeddings", numeric=numeric, **more)
    if (scale := own.get("scale", False)) != "auto":
        check_switch(scale, "dataset.scale")
    check_switch(layout.check_shards, "dataset.check_shards")
    return Data(kind, source, layout, own["split"], test, scale)


def _recipe(backbone: Mapping[str, Any], own: Mapping[str, Any]) -> Recipe:
    prompt, limit = backbone.get("prompt"), own.get("max_length")
    if prompt is not None and not isinstance(prompt, str):
        raise InputError(f"backbone.prompt must be a text in quotes, not {prompt!r}.")
    limit = limit if limit is None else _whole(limit, "dataset.max_length", 2**31, least=3)
    return Recipe(
        str(backbone["name"]),
        backbone.get("precision", "fp32"),
        prompt,
        own.get("image_size"),
        limit,
    )


def _head(own: Mapping[str, Any], kind: str) -> Head | None:
    head = Head(
        0 if own["dim"] is None else _whole(own["dim"], "head.dim", 4096),
        "auto" if own["epochs"] == "auto" else _whole(own["epochs"], "head.epochs", 10**6),
        _whole(own["batch_size"], "head.batch_size", 10**9),
        check_number(own["lr"], "head.lr", positive=True),
        check_switch(own["standardize"], "head.standardize"),
        check_number(own["weight_decay"], "head.weight_decay"),
    )
    return head if head.dim and kind != "table" else None


def _whole(value: Any, name: str, most: int, least: int = 1) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise InputError(f"{name} is {value:,}, and the limit is {most:,}.")
    return int(value)
