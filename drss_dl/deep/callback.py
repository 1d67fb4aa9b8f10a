"""The Lightning callback that screens the training set."""

import logging
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from drss_dl.deep.embed import Embedder, find_layer, join
from drss_dl.deep.last_layer import check_installable, install
from drss_dl.errors import InputError
from drss_dl.inputs import check_number
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.samples import check_rule, screen_samples
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.losses import get_loss

log = logging.getLogger(__name__)


class DRSSCallback(Callback):
    """Certify which training samples the last layer will never need."""

    def __init__(
        self,
        lam: float,
        shift: Shift,
        last_layer: str,
        *,
        loss: str = "hinge",
        rule: str = "best",
        every_n_epochs: int | None = None,
        install: bool = False,
    ) -> None:
        if every_n_epochs is not None and every_n_epochs < 1:
            raise InputError(f"every_n_epochs must be at least 1, not {every_n_epochs}.")
        self.options: dict[str, Any] = {
            "lam": check_number(lam, "lam", positive=True),
            "shift": check_shift(shift),
            "loss": get_loss(loss).name,
            "rule": check_rule(rule),
        }
        self.last_layer, self.every_n_epochs, self.install = last_layer, every_n_epochs, install
        self.certificate: Certificate | None = None

    def screen(self, model: nn.Module, loader: Any, *, final: bool = True) -> Certificate:
        embedder = Embedder(model, loader, self.last_layer)
        self.embeddings, self.labels = join(embedder.embed(embedder.batches()))
        self.certificate = screen_samples(self.embeddings, self.labels, **self.options)
        log.info("%s", self.certificate)
        if self.install and final:
            install(self.certificate, embedder.layer)
        return self.certificate

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        layer = find_layer(pl_module, self.last_layer)
        if self.install:
            check_installable(layer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0:
            self._screen_and_log(trainer, pl_module, final=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._screen_and_log(trainer, pl_module, final=True)

    def _screen_and_log(self, trainer: Trainer, pl_module: LightningModule, final: bool) -> None:
        rate = self.screen(pl_module, trainer.train_dataloader, final=final).rate
        trainer.callback_metrics["drss/screening_rate"] = torch.tensor(rate, device="cpu")
        for logger in trainer.loggers:
            logger.log_metrics({"drss/screening_rate": rate}, step=trainer.global_step)
