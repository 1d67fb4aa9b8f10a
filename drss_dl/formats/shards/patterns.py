"""The files that a pattern names, and what their names say: partitions, gaps and repeats."""

import glob
import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import unquote

from drss_dl._support.errors import InputError

log = logging.getLogger(__name__)

HASH = re.compile(
    r"(?i)(?<![a-z\d])([\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|[\da-f]{16,})(?![a-z\d])"
)
COUNTED = re.compile(r"(\d+)[-_]of[-_](\d+)")  # such as train-00003-of-00010.parquet
BOOKKEEPING = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc")
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
OVERRULE = "If that is as it should be, set dataset.check_shards=false."


def is_pattern(path: Path) -> bool:
    """A folder stands for the Parquet files below it."""
    return path.is_dir() or glob.has_magic(_split(path)[1])


def matching(pattern: Path) -> list[Path]:
    """Absolute, and in natural order, so that part-2 comes before part-10."""
    if not is_pattern(pattern):
        return [pattern.absolute()]
    root, rest = _split(pattern)
    names = sorted(set(glob.glob(rest, root_dir=root, recursive=True)), key=_natural)  # noqa: PTH207
    paths = (root / name for name in names)
    return [path for path in paths if not path.is_dir() and not BOOKKEEPING.fullmatch(path.name)]


def would_match(pattern: Path, path: Path) -> bool:
    """For a file that does not exist yet."""
    if not is_pattern(pattern):
        return False
    root, rest = _split(pattern)
    parts = Path(os.path.relpath(path.resolve(), root.resolve())).parts
    return ".." not in parts and _matches(parts, Path(rest).parts)


def relative_names(paths: Sequence[Path]) -> list[str]:
    """From the folder that they share."""
    root = Path(os.path.commonpath([path.absolute().parent for path in paths]))
    return [path.absolute().relative_to(root).as_posix() for path in paths]


def partitions(pattern: Path, path: Path) -> dict[str, str]:
    """The columns that Hive's folders, such as label=cat/, give a whole file."""
    folders = path.relative_to(_split(pattern)[0]).parts[:-1] if is_pattern(pattern) else ()
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(key): "" if value == NO_VALUE else unquote(value) for key, value in pairs}


def require_whole_series(pattern: Path, paths: Sequence[Path]) -> None:
    """A gap in a numbered series is a lost shard. A pattern may still choose a part of one."""
    root, rest = _split(pattern)
    chosen = {path.relative_to(root).as_posix() for path in paths}
    wider = re.sub(r"(\[[^]]*\]|[?*\d])+", lambda m: m[0] if m[0] == "**" else "*", rest)
    present = chosen | {Path(n).as_posix() for n in glob.glob(wider, root_dir=root, recursive=True)}  # noqa: PTH207
    series: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for name in present:
        plain = HASH.sub("*", name)
        for found in _numbers(plain):
            series[plain[: found.start(1)], plain[found.end(1) :]][name] = int(found[1])
    for (start, end), numbers in sorted(series.items()):
        if own := sorted(chosen & set(numbers)):
            _require_no_gap(root, start, end, own, numbers)
    totals = defaultdict(set)
    for name in (HASH.sub("*", name) for name in chosen):
        if counted := COUNTED.search(name):
            totals[name[: counted.start()], name[counted.end() :]].add(int(counted[2]))
    if mixed := next((sorted(own) for own in totals.values() if len(own) > 1), None):
        raise InputError(
            f"{pattern} matches a series of {mixed[0]} shards and one of {mixed[1]}, which may "
            f"hold the same rows. {OVERRULE}"
        )


def _numbers(name: str) -> list[re.Match[str]]:
    """Those that may count the shards. A partition's value does not."""
    if counted := COUNTED.search(name):
        return [counted]
    return [
        found
        for found in re.finditer(r"(\d+)", name)
        if not ("/" in name[found.end() :] and "=" in name[: found.start()].rpartition("/")[2])
    ]


def _require_no_gap(
    root: Path, start: str, end: str, own: list[str], numbers: dict[str, int]
) -> None:
    found, counted = set(numbers.values()), COUNTED.match(f"0{end}")
    if len({numbers[name] for name in own}) < len(own) and (counted or "*" not in start + end):
        twice = [a for a in own if sum(numbers[a] == numbers[b] for b in own) > 1]
        raise InputError(f"{twice[0]} and {twice[1]} have the same number. {OVERRULE}")
    least, most = min(found), max(found)
    step = math.gcd(*found) if math.gcd(*found) >= 10 else 1  # some are named by their first row
    if counted:
        total = int(counted[2])
        least = int(0 not in found and total in found)
        most, step = least + total - 1, 1
    elif least == 2 and len(found) > 2:
        least = 1
    missing = next((n for n in range(least, most + 1, step) if n not in found), None)
    if missing is None:
        return
    digits = min(len(HASH.sub("*", name)) - len(start) - len(end) for name in numbers)
    name = root / f"{start}{missing:0{digits}}{end}"
    if counted or (least <= 1 and "=" not in start and most < 2 * step * (len(found) + 1)):
        raise InputError(f"The shard {name} is missing. {OVERRULE}")
    if "=" not in start:  # a partition has only those numbers that had rows for it
        log.warning("The shards' numbers have a gap, at %s.", name)


def _split(pattern: Path) -> tuple[Path, str]:
    """A folder that exists is taken as it is, even with brackets in its name."""
    pattern = pattern.absolute()
    if pattern.exists():
        return (pattern, "**/*.parquet") if pattern.is_dir() else (pattern.parent, "")
    root = next(folder for folder in pattern.parents if folder.exists())
    return root, pattern.relative_to(root).as_posix()


def _matches(parts: Sequence[str], patterns: Sequence[str]) -> bool:
    if not parts or not patterns:
        return not parts and not patterns
    if patterns[0] == "**":
        return any(_matches(parts[n:], patterns[1:]) for n in range(len(parts) + 1))
    return fnmatchcase(parts[0], patterns[0]) and _matches(parts[1:], patterns[1:])


def _natural(name: str) -> tuple[list[object], str]:
    return [int(p) if n % 2 else p for n, p in enumerate(re.split(r"([0-9]+)", name))], name
