"""The image pipeline: backbone, head, and the callback's certificate."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple
from warnings import catch_warnings, filterwarnings

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning_utilities.core import rank_zero
from omegaconf import DictConfig, OmegaConf
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from drss_dl.app.memo import Memo
from drss_dl.app.screened import Screened
from drss_dl.app.settings import as_path, build, choose_device
from drss_dl.app.shifts import build_shift
from drss_dl.data.images import Images
from drss_dl.data.splits import Split, split_by_class
from drss_dl.deep.callback import DRSSCallback
from drss_dl.encoders.backbone import Backbone
from drss_dl.encoders.cache import Cache, Tensors
from drss_dl.encoders.encoder import Encoder
from drss_dl.encoders.features import extract_features
from drss_dl.encoders.head import HeadClassifier
from drss_dl.errors import InputError
from drss_dl.inputs import encode_labels
from drss_dl.storage import digest_tensors

log = logging.getLogger(__name__)

EMBEDDING_BATCH = 1024


class Finetuned(NamedTuple):
    """All that does not depend on λ or the shift."""

    images: Images
    split: Split
    features: Tensor
    model: HeadClassifier
    encoder: Encoder
    source_bytes: np.ndarray


def screen_images(cfg: DictConfig, memo: Memo) -> Screened:
    settings = OmegaConf.masked_copy(cfg, ["backbone", "head", "seed", "device"])
    key = f"{settings} {OmegaConf.to_container(cfg.dataset, resolve=True)}"
    tuned: Finetuned = memo.fetch(key, lambda: finetune(cfg))
    images, train = tuned.images, tuned.split.train
    all_labels = np.asarray(images.labels)
    labels, device = all_labels[train], choose_device(cfg.device)
    options = {name: cfg[name] for name in ("loss", "rule", "multi_class", "effort", "progress")}
    callback = DRSSCallback(
        cfg.lam, build_shift(cfg, labels), "classifier", install=True, **options
    )
    model = deepcopy(tuned.model).to(device)

    def gather(rows: list[int]) -> tuple[Tensor, np.ndarray]:
        return tuned.features[torch.tensor(rows)], all_labels[rows]

    # A loader of row numbers fetches each batch in one step, not sample by sample.
    loader: DataLoader[int] = DataLoader(train.tolist(), EMBEDDING_BATCH, collate_fn=gather)
    certificate = callback.screen(model, loader)

    def accuracy(rows: np.ndarray) -> float | None:
        with torch.no_grad():
            winners = model(tuned.features[rows].to(device)).argmax(1).cpu().numpy()
        correct = np.array(certificate.classes)[winners] == all_labels[rows]
        return float(correct.mean()) if len(rows) else None

    assert callback.embeddings is not None
    return Screened(
        certificate,
        callback.embeddings,
        labels,
        ids=[images.ids[row] for row in train],
        source_bytes=tuned.source_bytes,
        validation_accuracy=accuracy(tuned.split.validation),
        test_accuracy=accuracy(tuned.split.test),
        encoder=tuned.encoder,
        picture=lambda position: images.load(train[position]),
    )


def finetune(cfg: DictConfig) -> Finetuned:
    device = choose_device(cfg.device)
    backbone = Backbone(cfg.backbone.name, cfg.backbone.weights, cfg.dataset.image_size, device)
    images: Images = build(cfg.dataset.source)
    split = split_by_class(images.labels, cfg.dataset.split, cfg.seed)
    build_shift(cfg, np.asarray(images.labels)[split.train])  # to fail before the long work
    classes, targets = encode_labels(images.labels, "labels")
    cache = as_path(cfg.cache_dir)
    features = extract_features(
        images,
        backbone,
        Cache(cache / "features"),
        batch_size=cfg.backbone.batch_size,
        progress=cfg.progress,
    )
    if features.n_computed:
        log.info("Backbone: ran on %d of %d images.", features.n_computed, len(images))
    else:
        log.info("Backbone: skipped, since all %d images are cached.", len(images))
    head, chosen = cfg.head, {"rows": torch.from_numpy(split.train), "targets": targets}
    recipe = digest_tensors(chosen, f"{features.key} {cfg.seed} {sorted(dict(head).items())}")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(cfg.seed)
        model = HeadClassifier(
            features.values.shape[1], len(classes), head.dim, head.lr, head.weight_decay
        )

        def fit() -> Tensors:
            train_set = TensorDataset(features.values[split.train], targets[split.train])
            return _fit_head(model, DataLoader(train_set, head.batch_size, shuffle=True), cfg)

        model.load_state_dict(Cache(cache / "heads").fetch(recipe, fit))
    weights = None if backbone.weights is None else str(backbone.weights)
    layer = model.cpu().requires_grad_(False).head
    encoder = Encoder(
        backbone.name, weights, backbone.image_size, backbone.identity, layer.weight, layer.bias
    )
    sizes = np.array([images.stored_bytes(row) for row in split.train])
    return Finetuned(images, split, features.values, model, encoder, sizes)


def _fit_head(
    model: HeadClassifier, loader: DataLoader[tuple[Tensor, ...]], cfg: DictConfig
) -> Tensors:
    log.info("Head: training for %d epochs.", cfg.head.epochs)
    device = choose_device(cfg.device)
    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=cfg.head.epochs,
            barebones=True,
        )
        trainer.fit(model, loader)
    if not all(values.isfinite().all() for values in model.parameters()):
        raise InputError(f"The head's training diverged. Lower head.lr from {cfg.head.lr:g}.")
    return dict(model.cpu().state_dict())


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice on loggers and workers does not apply to a small head on cached features."""
    logger = rank_zero.log
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with catch_warnings():
            filterwarnings("ignore", ".*(does not have many workers|LeafSpec)")
            yield
    finally:
        logger.setLevel(level)
