"""Texts: columns of a table beside a label, or files in class folders."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.items import Wanted, read_items
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.text_folders import TextFiles
from drss_dl.rows.copies import first_copies
from drss_dl.samples.hashes import content_keys
from drss_dl.samples.kinds import Piece, table
from drss_dl.samples.samples import Part, Samples

log = logging.getLogger(__name__)
NAMES = ("text", "sentence", "utterance", "review", "content", "message", "question", "tweet")
TEXT = Wanted("text", NAMES, lambda cell: " " in cell or not cell.isascii())


def read(source: Source | None, layout: Layout) -> Samples:
    assert source is not None
    if isinstance(source, Path) and source.is_dir():
        files = TextFiles.below(source, layout.is_labelled)
        texts, part = files.texts(layout), (str(files.root), layout.pack(), files.sha256)
        ids = layout.ids_below(source.resolve().name, files.ids)
        return Samples(
            Part(len(texts), "text", *part),
            files.labels,
            texts,
            stored=files,
            ids=ids,
            sizes=_sizes(texts),
        )
    items = read_items(source, layout, TEXT, layout.item, layout.is_labelled)
    texts, path = list(items.cells), items.table.contents[0].path
    if empty := texts.count(""):
        if 2 * empty > len(texts) and not layout.later:
            raise InputError(f"{path}: most cells of {items.column!r} are empty. See dataset.text.")
        log.warning("%d of the texts in %s are empty.", empty, path)
    if not layout.later:
        log.info("%s", items.describe(TEXT))
    return table.of_table(items.table, "text", texts, sizes=_sizes(texts))


def identify(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    texts = samples.inputs
    keys = content_keys(
        hashlib.sha256(own.encode(errors="surrogatepass")).digest() for own in texts
    )
    return keys, first_copies(" ".join(text.casefold().split()) for text in texts)


def copy(pieces: Sequence[Piece], target: Path) -> bool:
    (samples, stays, labels), *others = pieces
    if others or labels or not isinstance(samples.stored, TextFiles):
        return table.copy(pieces, target)
    samples.stored.copy(stays, target)
    return True


def _sizes(texts: Sequence[str]) -> np.ndarray:
    return np.array([len(text.encode()) for text in texts])
