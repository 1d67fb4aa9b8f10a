"""The list of the files that make up a run, which is stored with them."""

from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath
from typing import Self

from drss_dl._support.errors import CorruptFileError
from drss_dl._support.storage import (
    digest_file,
    files_below,
    read_json,
    require_known_version,
    write_json,
)
from drss_dl.runs.names import MANIFEST

VERSION = 1


@dataclass(frozen=True)
class Manifest:
    identity: str  # of the work that wrote the run, so that a second try is recognised
    files: dict[str, str]  # the SHA-256 of each

    @staticmethod
    def write(folder: Path, identity: str) -> None:
        files = {name: digest_file(folder / name) for name in files_below(folder)}
        write_json(folder / MANIFEST, {"version": VERSION} | asdict(Manifest(identity, files)))

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """None for a folder that has no manifest, as those of the first two releases."""
        if not path.is_file():
            return None
        content = read_json(path)
        version, identity, files = map(content.get, ("version", "identity", "files"))
        if isinstance(version, int):
            require_known_version(path, version, VERSION)
            if isinstance(identity, str) and isinstance(files, dict) and all(map(_is_inner, files)):
                return cls(identity, files)
        raise CorruptFileError(f"{path} is damaged: it does not list a run's files.")


def _is_inner(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.is_absolute() and ".." not in path.parts and "\\" not in name
