"""Help with the key=value words of a command line."""

import difflib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

from drss_dl._support.errors import InputError
from drss_dl.runs.summary_text import quoted_for_hydra

NAME = r"""\s*('.*?'|".*?"|.+?)\s*"""  # in quotes, or as it stands
ITEM, PAIR = re.compile(rf"{NAME}(?:,|$)"), re.compile(rf"{NAME}:\s*([-+.\deE]+)\s*(?:,|$)")
PATHS = (
    *("output_dir", "cache_dir", "kept", "model", "input", "to", "source", "archive", "libsvm"),
    *("add", "relabel", "forget", "target", "weights", "predict", "embeddings"),
    *("dataset.path", "dataset.root", "dataset.labels", "dataset.test"),
    *("backbone.name", "backbone.weights", "backbone.prompt"),
)
NAMES = [  # in which a plain number is a column's position, or a class
    *(f"dataset.{key}" for key in ("label", "weight", "group", "id", "text", "image", "classes")),
    *(f"dataset.{key}" for key in ("ignore", "include", "categorical", "sheet", "array")),
]


def quoted_if_needed(word: str) -> str:
    """What Hydra's grammar refuses, such as a name with brackets or an accent, is taken as text.

    So is a path or a name that it would take for a number, and spell otherwise, such as 2025_01.
    """
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    key, _, value = word.partition("=")
    if not value or not re.fullmatch(r"\+{0,2}[\w.]+", key) or value[0] in "'\"":
        return word
    try:
        parsed = OverridesParser.create().parse_override(word)
    except HydraException:
        if value[0] + value[-1] == "[]":
            names = (quoted_for_hydra(_unquoted(name)) for name in ITEM.findall(value[1:-1]))
            return f"{key}=[{','.join(names)}]"
        return f"{key}={quoted_for_hydra(value)}"  # for a mapping, `named_numbers` reads it
    name, start, end = key.lstrip("+"), *(("[", "]") if value[0] == "[" else ("", ""))
    if name not in (*PATHS, *NAMES):
        return word
    typed = ITEM.findall(value.removeprefix(start).removesuffix(end))
    read = parsed.value()
    read = getattr(read, "list", read if isinstance(read, list) else [read])
    if len(read) != len(typed):
        return word
    are_changed = (
        isinstance(own, int | float) and (name in PATHS or str(own) != text)
        for own, text in zip(read, typed, strict=True)
    )
    texts = (
        quoted_for_hydra(t) if changed else t for t, changed in zip(typed, are_changed, strict=True)
    )
    return f"{key}={start}{','.join(texts)}{end}"


def named_numbers(value: Any) -> Any:
    """A setting such as {cat:2}. Hydra takes only plain names there, so others arrive as text."""
    if not isinstance(value, str) or value[:1] + value[-1:] != "{}":
        return value
    pairs = PAIR.findall(value[1:-1])
    numbers = {_unquoted(name): number for name, number in pairs}
    if PAIR.sub("", value[1:-1]).strip() or len(numbers) < len(pairs):
        raise InputError(f"{value} must give each name one number, as in {{cat:2,'a,b':0.5}}.")
    return numbers


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] + name[-1] in ("''", '""') else name


def nearest_setting(key: str) -> str | None:
    from omegaconf import OmegaConf

    root, known = Path(str(files("drss_dl.conf"))), set()
    for path in root.rglob("*.yaml"):
        inner = path.parent != root and "@package _global_" not in path.read_text("utf-8")
        content = OmegaConf.to_container(OmegaConf.load(path))
        known |= set(_keys(content, f"{path.parent.name}." if inner else ""))
    known = {own for own in known - {key} if not own.startswith(("hydra", "defaults"))}
    by_leaf = sorted(own for own in known if own.endswith(f".{key}"))
    return next(iter(by_leaf or difflib.get_close_matches(key, sorted(known), n=1)), None)


def _keys(content: Any, prefix: str) -> Iterator[str]:
    for key, value in content.items() if isinstance(content, dict) else ():
        yield prefix + key
        yield from _keys(value, f"{prefix}{key}.")
