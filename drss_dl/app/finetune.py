"""The image pipeline: backbone, head, and the callback's certificate."""

import logging
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from omegaconf import DictConfig
from torch.utils.data import DataLoader, TensorDataset

from drss_dl.app.settings import as_path, build, choose_device
from drss_dl.data.images import Images
from drss_dl.data.splits import split_by_class
from drss_dl.deep.backbone import Backbone
from drss_dl.deep.cache import Cache
from drss_dl.deep.callback import DRSSCallback
from drss_dl.deep.features import extract_features
from drss_dl.deep.module import HeadClassifier
from drss_dl.inputs import encode_labels
from drss_dl.screening.certificate import Certificate

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    certificate: Certificate
    validation_accuracy: float | None
    test_accuracy: float | None


def finetune(cfg: DictConfig) -> Outcome:
    device = choose_device(cfg.device)
    callback = DRSSCallback(
        cfg.lam, build(cfg.shift), "classifier", loss=cfg.loss, rule=cfg.rule, install=True
    )
    backbone = Backbone(cfg.backbone.name, cfg.backbone.weights, cfg.dataset.image_size, device)
    images: Images = build(cfg.dataset.source)
    split = split_by_class(images.labels, cfg.dataset.split, cfg.seed)
    classes, targets = encode_labels(images.labels, "labels")
    cache = Cache(as_path(cfg.cache_dir) / "features")
    features = extract_features(
        images, backbone, cache, batch_size=cfg.backbone.batch_size, progress=cfg.progress
    )
    log.info("Backbone: ran on %d of %d images.", features.n_computed, len(images))
    train_set = TensorDataset(features.values[split.train], targets[split.train])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(cfg.seed)
        model = HeadClassifier(
            features.values.shape[1], len(classes), cfg.head.dim, cfg.head.lr, cfg.head.weight_decay
        )
        trainer = Trainer(
            accelerator=device.type,
            devices=1,
            max_epochs=cfg.head.epochs,
            callbacks=[callback],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(model, DataLoader(train_set, cfg.head.batch_size, shuffle=True))

    def accuracy(rows: np.ndarray) -> float | None:
        correct = model(features.values[rows]).argmax(1) == targets[rows]
        return correct.double().mean().item() if len(rows) else None

    assert callback.certificate is not None
    return Outcome(callback.certificate, accuracy(split.validation), accuracy(split.test))
