"""Help with the key=value words of a command line."""

import difflib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any


def quoted_if_needed(word: str) -> str:
    """A value that Hydra's grammar refuses, such as a name with brackets, is taken as text."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    key, _, value = word.partition("=")
    if not value or not re.fullmatch(r"\+{0,2}[\w.]+", key) or value[0] in "[{'\"":
        return word
    try:
        OverridesParser.create().parse_override(word)
    except HydraException:
        escaped = value.replace("'", "\\'")
        return f"{key}='{escaped}'"
    return word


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
