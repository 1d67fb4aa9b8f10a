"""Images through the backbone."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl.keeping.model import Model
from drss_dl.rows.copies import first_copies
from drss_dl.sources.cache import feature_cache
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder, probed
from drss_dl.sources.hub import HubModel
from drss_dl.sources.images import builtin, folders
from drss_dl.sources.images.backbone import Backbone
from drss_dl.sources.images.copies import Chosen, copy_images
from drss_dl.sources.images.features import extract_features, image_keys
from drss_dl.sources.images.hub_backbone import HubBackbone
from drss_dl.sources.images.listed import IMAGE, listed_images
from drss_dl.sources.images.networks import is_hub_name
from drss_dl.sources.images.pictures import ImageFiles, Images
from drss_dl.sources.sample_cache import key_table
from drss_dl.sources.settings import as_path, build, choose_device
from drss_dl.sources.source import (
    Admit,
    NewData,
    Piece,
    Reading,
    Record,
    require_unchanged,
)
from drss_dl.sources.splits import split_of
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.items import Items, read_items
from drss_dl.sources.tables.schema import Table

log = logging.getLogger(__name__)


PIXEL_BYTES = 2**33
PACKAGES = "drss_dl.sources.images", "drss_dl.data"  # as stored records name our readers


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    own, table = cfg.backbone, None
    backbone, encoder = _backbone(own, cfg.dataset.image_size, choose_device(cfg.device))
    if cfg.dataset.get("path") is None:
        images, record = _from_folders(cfg)
        notes: tuple[str, ...] = ()
    else:
        images, record, items = _from_table(cfg)
        table, notes = items.table, items.describe(IMAGE)
    labels, copies = np.asarray(images.labels), first_copies(image_keys(images))
    split, names = (
        split_of(labels, table.splits if table else None, copies, cfg),
        table and tables.class_names(table),
    )
    on_read(Reading(labels, split, table.groups if table else None, notes, names or ()))
    if isinstance(backbone, HubBackbone):
        encoder = replace(encoder, hub={**(encoder.hub or {}), "probe": probed(backbone)})
    elif backbone.name == "pixels" and 12 * len(images) * backbone.image_size**2 > PIXEL_BYTES:
        raise InputError(
            "These images' pixels are over the limit of 8 GiB. Lower dataset.image_size."
        )
    cache = feature_cache(cfg)
    features = extract_features(
        images, backbone, cache, batch_size=own.batch_size, progress=cfg.progress, n_jobs=cfg.n_jobs
    )
    if features.n_computed:
        log.info("Backbone: ran on %d of %d images.", features.n_computed, len(images))
    else:
        log.info("Backbone: skipped, since all %d images are cached.", len(images))
    return Dataset(
        features.values,
        labels,
        (table and table.ids) or images.ids,
        split,
        source_bytes=_sizes(images),
        keys=key_table(image_keys(images)),
        source=record,
        copies=copies,
        key=features.key,
        encoder=encoder,
        weights=table.weights if table else None,
        groups=table.groups if table else None,
        picture=images.load,
        notes=tables.notes_on(table) if table else {},
    )


def _from_folders(cfg: DictConfig) -> tuple[Images, Record]:
    images: Images = build(cfg.dataset.source)
    reader: Any = OmegaConf.to_container(cfg.dataset.source, resolve=True)
    reader |= {
        key: str(as_path(reader[key]).absolute())
        for key in ("root", "download_to")
        if reader.get(key)
    }
    return images, {"images": reader, "sha256": images_digest(images)}


def _from_table(cfg: DictConfig) -> tuple[Images, Record, Items]:
    path, own = as_path(cfg.dataset.path).absolute(), cfg.dataset
    if own.classes is not None:
        raise InputError("dataset.classes is for folders. Leave the other rows out of the table.")
    items = read_items(path, tables.table_layout(own), IMAGE, own.image)
    folder = path.parent if OmegaConf.is_missing(own, "root") else as_path(own.root)
    record = tables.record_of(path, items.table)
    record |= {"kind": "images", "image": items.column}
    images, root = (
        listed_images(items.table, folder),
        folder != path.parent and str(folder.absolute()),
    )
    return images, record | {"images_sha256": images_digest(images), "root": root or None}, items


def _backbone(
    own: DictConfig, size: int, device: torch.device
) -> tuple[Backbone | HubBackbone, Encoder]:
    precision = own.get("precision", "fp32")
    if is_hub_name(own.name):
        model = HubModel(str(own.weights or own.name))
        hub, known = HubBackbone(model, device, precision), {"revision": model.revision}
        return hub, Encoder(model.name, None, 0, hub.identity, None, None, None, precision, known)
    backbone = Backbone(own.name, own.weights, size, device, precision)
    weights = None if backbone.weights is None else str(backbone.weights)
    terms = backbone.identity, None, None, backbone.preprocessing, precision
    return backbone, Encoder(own.name, weights, size, *terms)


def _listed_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    layout = tables.later_layout(model, cfg, labelled := admit is not None)
    try:
        items = read_items(path, layout, IMAGE, cfg.dataset.image, labelled)
    except InputError:
        if cfg.dataset.image is not None:
            raise
        return tables.load_new(model, path, cfg, admit)  # a table of embeddings
    images, table = listed_images(items.table, path.parent), items.table
    column = cfg.dataset.image if layout.trained else items.column
    record = {
        "kind": "images",
        "image": column,
        "images_sha256": labelled and images_digest(images),
    }
    found = tables.new_data(table, table.X, admit, **record)
    names = [f"{path.name}/{name}" if labelled else name for name in images.ids]
    return _embedded(found._replace(ids=list(table.ids or names)), images, model, cfg)


def load_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    if not (path.is_dir() or folders.is_image(path.name)):
        return _listed_new(model, path, cfg, admit)
    if admit is None:
        root = path if path.is_dir() else path.parent
        names = folders.find_images(path) if path.is_dir() else [path.name]
        return _embedded(NewData(names, None, None), ImageFiles(root, names), model, cfg)
    images = folders.class_images(str(path))
    reader = {"_target_": f"{folders.__name__}.class_images", "root": str(images.root)}
    ids = [f"{path.resolve().name}/{name}" for name in images.ids]
    admit(found := NewData(ids, None, np.array(images.labels)))
    record = {"images": reader, "sha256": images_digest(images)}
    return _embedded(found._replace(record=record), images, model, cfg)


def load_archive(record: Record, moved: Path | None, model: Model, cfg: DictConfig) -> NewData:
    if "image" in record:
        table, images = _listed_and_certified(record, moved)
        return _embedded(tables.new_data(table, table.X), images, model, cfg)
    images = _certified_images(record, moved)
    return _embedded(NewData(None, None, np.asarray(images.labels)), images, model, cfg)


def _embedded(found: NewData, images: Images, model: Model, cfg: DictConfig) -> NewData:
    if not len(images):
        raise InputError("There are no images to embed.")
    backbone = model.encoder.loaded(cfg.backbone.weights, choose_device(cfg.device))
    features = extract_features(
        images, backbone, feature_cache(cfg), progress=bool(cfg.get("progress"))
    )
    X = model.encoder.project(features.values)
    return found._replace(X=X, sizes=_sizes(images), keys=key_table(image_keys(images)))


def _sizes(images: Images) -> np.ndarray:
    return np.array([images.stored_bytes(row) for row in range(len(images))])


def export(piece: Piece, target: Path) -> np.ndarray:
    if "image" in piece.record:  # the table is reduced, and the files that it lists stay in place
        return tables.export(piece, target, _listing)
    copy_images([chosen := _chosen(piece)], target)
    return chosen.stays


def export_joined(pieces: Sequence[Piece], target: Path) -> bool:
    if all("image" in piece.record for piece in pieces):
        places = {piece.record.get("root") or Path(piece.record["path"]).parent for piece in pieces}
        return len(places) == 1 and tables.export_joined(pieces, target, _listing)
    if not any("image" in piece.record for piece in pieces):
        copy_images(list(map(_chosen, pieces)), target)
    return not any("image" in piece.record for piece in pieces)


def _chosen(piece: Piece) -> Chosen:
    images = _certified_images(piece.record, piece.moved)
    return Chosen(images, piece.choose(images.labels), piece.labels)


def _listing(piece: Piece) -> Table:
    return _listed_and_certified(piece.record, piece.moved)[0]


def _listed_and_certified(record: Record, moved: Path | None) -> tuple[Table, Images]:
    """A table that has moved alone still lists the images beside its old place."""
    path, layout = moved or Path(record["path"]), tables.moved_layout(record, moved)
    table = tables.certified_table(
        record, path, lambda: read_items(path, layout, IMAGE, record["image"]).table
    )
    places = (
        [Path(record["root"])] if record.get("root") else [path.parent, Path(record["path"]).parent]
    )
    first = table.items[0]
    root = next(
        (own for own in places if isinstance(first, str) and (own / first).is_file()), places[0]
    )
    images = listed_images(table, root)
    if images_digest(images) != record["images_sha256"]:
        raise InputError(f"The images that {path} lists have changed since they were certified.")
    return table, images


def _certified_images(record: Record, moved: Path | None) -> Images:
    # Only our own readers: a summary is a file like any other, and must not choose code to run.
    ours: list[Callable[..., Any]] = [builtin.cifar10, builtin.digits]
    ours += [folders.image_folder, folders.class_images]
    readers = {
        f"{own}.{reader.__module__.rpartition('.')[2]}.{reader.__name__}": reader
        for own in PACKAGES
        for reader in ours
    }
    arguments = record["images"] | ({"root": str(moved)} if moved else {})
    if (reader := readers.get(arguments.pop("_target_"))) is None:
        raise InputError("These images came from a reader of your own. Act on keep in samples.csv.")
    images: Images = reader(**arguments)
    require_unchanged(record, arguments.get("root"), lambda: images_digest(images))
    return images


def images_digest(images: Images) -> str:
    digest = hashlib.sha256()
    for row, name in enumerate(images.ids):
        digest.update(repr((name, images.labels[row], images.digest(row))).encode())
    return digest.hexdigest()
