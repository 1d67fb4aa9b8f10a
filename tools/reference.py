"""The manual's generated pages: the Python names, the commands' settings, and the details."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import drss_dl
from drss_dl.app.cli import COMMANDS

CONFIGS = Path(drss_dl.__file__).parent / "conf"
TOPICS = {
    "Runs": "Run",
    "Screening": "screen_samples Screener Certificate load_certificate audit AuditReport",
    "Shifts": "GroupShift RegionShift Box L1Ball L2Ball KnownChange Shift",
    "Keeping and refitting": "keep KeptSet load_kept_set refit Model load_model",
    "Training loops": "DRSSCallback DRSSTrainerCallback screen_model VotingLayer",
    "scikit-learn": "DRSSClassifier DRSSRegressor",
    "Solvers": "fit_svm SVMFit Kernel",
    "Screening features": "screen_features FeatureCertificate fit_l1_svm lambda_max",
    "Errors and warnings": "InputError CorruptFileError UnprovenRefitError ConvergenceWarning "
    "StaleCertificateWarning",
}
DETAILS = {  # the packages whose docstrings tell users what happens in each rare case
    "formats.tables": "Tables",
    "formats.images": "Images",
    "formats.shards": "Shards",
    "formats": "Exports",
    "models": "Models",
    "integrations": "Loops",
    "runs": "Runs",
    "migrations": "Formats",
}
# Hooks that a framework calls, and what only our own modules share.
INTERNAL = re.compile(
    r"_.*|on_.*|set_\w+_request|(load_)?state_\w+|setup|teardown|forward|extra_repr"
    r"|(un)?pack|anchors|factorise|require_fingerprint|embedder_of|check|certify|intake|from_settings"
    r"|rows|scores_by_row|scaled_values|task_of"
)
SETTING = re.compile(r"( *)(\w+):(?: +(.*?))??(?:  # (.*))?")


class Setting(NamedTuple):
    key: str
    default: str
    meaning: str


def public_names() -> list[str]:
    return [*drss_dl.__all__, "DRSSTrainerCallback"]


def public_members(public: Any) -> list[str]:
    """The methods and properties that users call. A shift's are for the rules."""
    if not inspect.isclass(public) or issubclass(public, drss_dl.Shift):
        return []
    ours = [kind for kind in public.__mro__ if kind.__module__.startswith("drss_dl")]
    fields = getattr(public, "__dataclass_fields__", {})
    return sorted(
        {
            name
            for kind in ours
            for name, member in vars(kind).items()
            if inspect.isroutine(member) or isinstance(member, property)
            if not INTERNAL.fullmatch(name) and name not in fields
        }
    )


def api_page() -> str:
    listed = " ".join(TOPICS.values()).split()
    if sorted(listed) != sorted(public_names()):
        raise ValueError(f"TOPICS and __all__ differ in {set(listed) ^ set(public_names())}.")
    lines = ["# API reference", "", "Each name is imported from `drss_dl`.", ""]
    for topic, names in TOPICS.items():
        lines += [f"## {topic}", ""]
        for name in names.split():
            public = getattr(drss_dl, name)
            lines += [f"::: {public.__module__}.{name}", "    options:"]
            lines += [f"      members: {public_members(public)}", ""]
    return "\n".join(lines)


def details_page() -> str:
    lines = ["# Details"]
    for name, title in DETAILS.items():
        text = inspect.getdoc(importlib.import_module(f"drss_dl.{name}")) or ""
        lines += ["", f"## {title}", "", text.partition("\n\n")[2]]
    return "\n".join(lines)


def settings_in(path: Path) -> Iterator[Setting]:
    """A setting's meaning is the comment at the end of its line."""
    parents: list[str] = []
    for line in path.read_text("utf-8").splitlines():
        if found := SETTING.fullmatch(line):
            indent, name, default, meaning = found.groups()
            parents[len(indent) // 2 :] = [name]
            hidden = (
                {"hydra", "source"} & set(parents[:-1])
                or name in ("kind", "builtin")
                or parents == ["shift", "name"]
                or (path.parent.name, name) == ("shift", "name")
            )
            if default and not hidden:
                yield Setting(".".join(parents), default, meaning or "")


def all_settings() -> dict[str, list[Setting]]:
    """By command or choice. A key with no comment means what it does for training on a table."""
    commands = [CONFIGS / f"{name}.yaml" for name in COMMANDS]
    found = {}
    for path in [*commands, *sorted(CONFIGS.glob("*/*.yaml"))]:
        group, own = path.parent.name, list(settings_in(path))
        if path not in commands and "@package _global_" not in path.read_text("utf-8"):
            own = [setting._replace(key=f"{group}.{setting.key}") for setting in own]
        found[f"drss-dl {path.stem}" if path in commands else f"{group}={path.stem}"] = own
    known = {own.key: own.meaning for own in found["drss-dl train"] + found["dataset=table"]}
    return {
        title: [own._replace(meaning=own.meaning or known.get(own.key, "")) for own in settings]
        for title, settings in found.items()
    }


def settings_page() -> str:
    lines = [
        "# Settings",
        "",
        "Give any of these to a command as `key=value`. `???` marks one that you must give. For",
        "`train`, you also choose a `dataset`, a `shift` and a `backbone`. Each choice has its own",
        "list below, and may change the command's defaults.",
    ]
    for title, settings in all_settings().items():
        lines += ["", f"## `{title}`", ""]  # a list, since a table is too wide for a phone
        for key, default, meaning in settings:
            lines.append(f"- **`{key}`** = `{default}`: {meaning.replace('<', '&lt;')}")
    return "\n".join(lines)
