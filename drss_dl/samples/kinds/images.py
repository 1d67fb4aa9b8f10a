"""Images: in class folders, listed in a table, or one of the built-in sets."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl.formats.images import builtin, folders
from drss_dl.formats.images.copies import Chosen, copy_images
from drss_dl.formats.images.listed import IMAGE, listed_images
from drss_dl.formats.images.pictures import ImageFiles, Images
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.items import read_items
from drss_dl.formats.tables.schema import Layout
from drss_dl.rows.copies import first_copies
from drss_dl.samples.hashes import content_keys
from drss_dl.samples.kinds import Piece, table
from drss_dl.samples.samples import Part, Samples

log = logging.getLogger(__name__)


def read(source: Source | None, layout: Layout) -> Samples:
    is_folder = isinstance(source, Path) and (source.is_dir() or folders.is_image(source.name))
    if source is not None and not (is_folder or layout.builtin or layout.in_folders):
        return _listed(source, layout)
    root = source.absolute() if isinstance(source, Path) else None
    images = _in_folders(root, layout)
    if not len(images):
        raise InputError("There are no images to embed.")
    digest = _digest(images) if layout.is_labelled else ""
    return Samples(
        Part(len(images), "images", str(root or ""), layout.pack(), digest),
        np.asarray(images.labels) if layout.is_labelled else None,
        images,
        stored=images,
        ids=layout.ids_below(root.resolve().name if root else "", images.ids),
        sizes=_sizes(images),
    )


def _in_folders(root: Path | None, layout: Layout) -> Images:
    if layout.builtin == "digits":
        return builtin.digits(layout.classes)
    if layout.builtin or root is None:
        return builtin.cifar10(str(root) if root else None, layout.classes, str(layout.download_to))
    if layout.is_labelled:
        return (
            folders.class_images(str(root))
            if layout.later
            else folders.image_folder(str(root), layout.classes)
        )
    if root.is_dir():
        return ImageFiles(root, folders.find_images(root))
    return ImageFiles(root.parent, [root.name])


def _listed(source: Source, layout: Layout) -> Samples:
    if layout.classes is not None:
        raise InputError("dataset.classes is for folders. Leave the other rows out of the table.")
    try:
        items = read_items(source, layout, IMAGE, layout.item, layout.is_labelled)
    except InputError:
        if layout.item is not None or not layout.later:
            raise
        return table.read(source, replace(layout, trained=None))  # embeddings, in place of images
    if not layout.later:
        log.info("%s", items.describe(IMAGE))
    path, first = items.table.contents[0].path, items.cells[0]
    places = (
        [Path(layout.root)] if layout.root else [path.parent, Path(layout.beside or path.parent)]
    )
    root = next(
        (own for own in places if isinstance(first, str) and (own / first).is_file()), places[0]
    )
    images = listed_images(items.table, root)
    listing = replace(
        items.table, layout=replace(items.table.layout or layout, beside=str(root.absolute()))
    )
    ids = items.table.ids or layout.ids_below(path.name, images.ids)
    found = table.of_table(listing, "images", images, ids=ids, sizes=_sizes(images))
    digest = f"{found.part.sha256} {_digest(images)}" if layout.is_labelled else ""
    return replace(
        found, part=found.part._replace(sha256=digest), lines=found.lines if layout.later else None
    )


def identify(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    keys = content_keys(map(samples.inputs.digest, range(len(samples))))
    return keys, first_copies(keys.tolist())


def copy(pieces: Sequence[Piece], target: Path) -> bool:
    """A table is reduced, and the files that it lists stay in place."""
    if all(isinstance(piece.samples.stored, Images) for piece in pieces):
        copy_images([Chosen(piece.samples.stored, *piece[1:]) for piece in pieces], target)
        return True
    return len({piece.samples.layout.beside for piece in pieces}) == 1 and table.copy(
        pieces, target
    )


def _sizes(images: Images) -> np.ndarray:
    return np.array([images.stored_bytes(row) for row in range(len(images))])


def _digest(images: Images) -> str:
    digest = hashlib.sha256()
    for row, name in enumerate(images.ids):
        digest.update(repr((name, images.labels[row], images.digest(row))).encode())
    return digest.hexdigest()
