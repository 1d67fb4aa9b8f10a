"""Training the head on cached features."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning_utilities.core import rank_zero
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import encode_labels
from drss_dl._support.storage import digest_tensors
from drss_dl.models.cache import Cache, Tensors
from drss_dl.models.encoder import Encoder
from drss_dl.runs.head import HeadClassifier
from drss_dl.runs.settings import Head, Settings, target_of
from drss_dl.runs.training_data import TrainingData

log = logging.getLogger(__name__)

LEAST_EPOCHS, AUTO_STEPS = 10, 1500


def finetune(data: TrainingData, rows: np.ndarray, settings: Settings) -> Encoder:
    """The data's encoder, with a head trained on these rows."""
    assert data.encoder is not None
    assert settings.head is not None
    assert settings.work.cache_dir is not None
    outputs, targets = _targets(data, rows, settings)
    head, chosen = settings.head, {"rows": torch.from_numpy(rows), "targets": targets}
    center, spread = torch.zeros(data.features.shape[1]), 1.0
    if head.standardize or data.encoder.hub:
        # Features may have any scale, and the steps of Adam have just one.
        center = chosen["center"] = data.features[rows].float().mean(0)
        spread = (data.features[rows].float() - center).square().mean().sqrt().item() or 1.0
    recipe = digest_tensors(chosen, f"{data.key} {settings.seed} {head}")

    def fit() -> Tensors:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            model = HeadClassifier(
                data.features.shape[1], outputs, head.dim, head.lr, head.weight_decay
            )
            features = (data.features[rows].float() - center) / spread
            loader = DataLoader(
                TensorDataset(features, targets[rows]), head.batch_size, shuffle=True
            )
            state = _fit_head(model, loader, head, settings.device)
        weight = state["head.weight"] / spread  # so that the head takes the features as they are
        return {"head.weight": weight, "head.bias": state["head.bias"] - weight @ center}

    state = Cache(settings.work.cache_dir / "heads").fetch(recipe, fit)
    return replace(data.encoder, head_weight=state["head.weight"], head_bias=state["head.bias"])


def _targets(data: TrainingData, rows: np.ndarray, settings: Settings) -> tuple[int, Tensor]:
    """How many outputs the head is trained with, and what they are to give."""
    if not settings.is_regression:
        classes, targets = encode_labels(data.labels, "labels")
        return len(classes), targets
    target = target_of(settings.epsilon, data.labels[rows])
    return 1, torch.from_numpy((data.labels - target.center) / target.scale).float()


def _fit_head(
    model: HeadClassifier, loader: DataLoader[tuple[Tensor, ...]], head: Head, device: torch.device
) -> Tensors:
    enough = max(LEAST_EPOCHS, math.ceil(AUTO_STEPS / len(loader)))
    epochs = head.epochs if isinstance(head.epochs, int) else enough
    log.info("Head: training for %d epochs.", epochs)
    with _quiet_lightning():
        trainer = Trainer(
            **_placement(device),
            max_epochs=epochs,
            barebones=True,
            plugins=[LightningEnvironment()],  # one process, whatever a cluster's variables say
        )
        trainer.fit(model, loader)
    if not all(values.isfinite().all() for values in model.parameters()):
        raise InputError(f"The head's training diverged. Lower head.lr from {head.lr:g}.")
    return dict(model.cpu().state_dict())


def _placement(device: torch.device) -> dict[str, Any]:
    if device.type in ("cpu", "cuda", "mps"):
        return {
            "accelerator": device.type,
            "devices": 1 if device.index is None else [device.index],
        }
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(device, _AnyAccelerator())}


class _AnyAccelerator(CPUAccelerator):
    """For a device that torch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        """There is nothing to prepare, and the parent would refuse the device."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice on loggers and workers does not apply to a small head on cached features."""
    logger = rank_zero.log
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with catch_warnings():
            filterwarnings("ignore", ".*(does not have many workers|LeafSpec|srun|GPU available)")
            yield
    finally:
        logger.setLevel(level)
