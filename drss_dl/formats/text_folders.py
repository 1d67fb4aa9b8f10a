"""Texts that are each a .txt file, in one subfolder for each class."""

import hashlib
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl.formats.class_folders import class_files, find_files, real_folders
from drss_dl.formats.tables.content import Content, require_within_limit
from drss_dl.formats.tables.decoding import decode
from drss_dl.formats.tables.schema import Layout


class TextFiles(NamedTuple):
    root: Path
    ids: list[str]  # their paths from the root
    labels: np.ndarray | None
    contents: list[bytes]

    @classmethod
    def below(cls, root: Path, labelled: bool = True) -> "TextFiles":
        ids, labels = class_files(root, is_text) if labelled else (find_files(root, is_text), None)
        if not ids:
            raise InputError(f"{root} holds no .txt files{' in class folders' * labelled}.")
        require_within_limit(sum((root / name).stat().st_size for name in ids))
        contents = [Content(root / name).stored for name in ids]
        return cls(root.absolute(), ids, None if labels is None else np.array(labels), contents)

    @property
    def sha256(self) -> str:
        digests = (hashlib.sha256(content).hexdigest() for content in self.contents)
        return hashlib.sha256(repr(list(zip(self.ids, digests, strict=True))).encode()).hexdigest()

    def texts(self, layout: Layout) -> list[str]:
        found = []
        for name, content in zip(self.ids, self.contents, strict=True):
            try:
                found.append(decode(content, layout)[0].removeprefix("\ufeff").strip())
            except InputError as error:
                raise InputError(f"{self.root / name}: {error}") from None
        return found

    def copy(self, stays: np.ndarray, target: Path) -> None:
        """With the root's other splits too."""
        if any(map(target.resolve().is_relative_to, real_folders(self.root))):
            raise InputError(
                f"{target} is inside the source, where the copies would become samples."
            )
        rows = {name: row for row, name in enumerate(self.ids)}
        with drafted(target) as draft:
            for name in find_files(self.root, is_text):
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                if name not in rows:
                    shutil.copy2(self.root / name, draft / name)
                elif stays[rows[name]]:
                    (draft / name).write_bytes(self.contents[rows[name]])


def is_text(name: str) -> bool:
    return name.lower().endswith(".txt")
