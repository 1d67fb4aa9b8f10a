"""The Lightning callback that screens the training set."""

from __future__ import annotations

import logging
import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from drss_dl.deep.callback_base import EitherCallback
from drss_dl.deep.distributed import Ranks
from drss_dl.deep.embed import Embedder, check_loader, find_layer
from drss_dl.deep.last_layer import check_installable, embedding_digest
from drss_dl.deep.lightning_embed import LightningEmbedder
from drss_dl.deep.screen import ModelScreening
from drss_dl.errors import InputError, StaleCertificateWarning
from drss_dl.screening.certificate import Certificate
from drss_dl.shifts import Shift

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

log = logging.getLogger(__name__)

METRIC = "drss/screening_rate"
SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAStrategy"}


class DRSSCallback(ModelScreening, EitherCallback):
    """Certify, at the end of each fit, which training samples the last layer will never need.

    The result is `certificate`, whose indices are positions in the training Dataset.

    Args:
        last_layer: the name of the submodule whose input is the embedding.
        loader: the samples to certify, if not the training loader's: say, without augmentation.
        every_n_epochs: also screen after every so many epochs.
        options: those of `screen_model`.
    """

    def __init__(
        self,
        lam: float,
        shift: Shift,
        last_layer: str,
        *,
        loader: DataLoader[Any] | None = None,
        every_n_epochs: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(lam, shift, last_layer, **options)
        if every_n_epochs is not None and (
            not isinstance(every_n_epochs, int) or every_n_epochs < 1
        ):
            raise InputError(
                f"every_n_epochs must be a whole number above 0, not {every_n_epochs}."
            )
        self.loader = None if loader is None else check_loader(loader)
        self.every_n_epochs = every_n_epochs
        self._screened_in_this_fit = False
        self._warned_about: str | None = None

    def screen(self, model: nn.Module, loader: DataLoader[Any]) -> Certificate:
        """Screen now, outside any Trainer."""
        embedder = Embedder(model, loader, self.last_layer, self.adapter)
        self.check(embedder)
        return self.run(embedder, Ranks())

    def is_current(self, model: nn.Module) -> bool:
        """Whether all that comes before the last layer is as it was when it was certified."""
        return self.digest == embedding_digest(model, find_layer(model, self.last_layer))

    @property
    def state_key(self) -> str:
        terms = {name: self.terms[name] for name in ("lam", "shift", "loss", "rule")}
        return f"DRSSCallback({self.last_layer}, {terms})"

    def state_dict(self) -> dict[str, Any]:
        if self.certificate is None:
            return {}
        return {"version": 1, "certificate": self.certificate.pack(), "digest": self.digest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] != 1:
            raise InputError("This checkpoint's certificate is from a newer drss-dl: upgrade it.")
        if state_dict["digest"] != self.digest:
            self.certificate = Certificate.unpack(*state_dict["certificate"])
            self.digest, self.embeddings, self.labels = state_dict["digest"], None, None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if SHARDED_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
            raise InputError(
                f"{type(trainer.strategy).__name__} is not supported: each process needs the whole "
                "model. Use DDP, or call screen_model after training."
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._screened_in_this_fit = False
        layer = find_layer(pl_module, self.last_layer)
        if self.install:
            check_installable(layer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.check(self._embedder(trainer, pl_module))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        if self.every_n_epochs and epoch % self.every_n_epochs == 0:
            self._screen_and_log(trainer, pl_module, final=False)
        else:
            self._warn_if_stale(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._screen_and_log(trainer, pl_module, final=True)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A fit that resumes at its last epoch calls no training hook.
        has_samples = self.loader is not None or trainer.train_dataloader is not None
        if has_samples and not self._screened_in_this_fit:
            pl_module.to(trainer.strategy.root_device)
            self.on_train_start(trainer, pl_module)
            self.on_train_end(trainer, pl_module)
            pl_module.cpu()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._warn_if_stale(pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_if_stale(pl_module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_if_stale(pl_module)

    def _embedder(self, trainer: Trainer, pl_module: LightningModule) -> Embedder:
        loader = check_loader(trainer.train_dataloader) if self.loader is None else self.loader
        return LightningEmbedder(trainer, pl_module, loader, self.last_layer, self.adapter)

    def _screen_and_log(self, trainer: Trainer, pl_module: LightningModule, final: bool) -> None:
        ranks = Ranks.current() if trainer.world_size > 1 else Ranks()
        certificate = self.run(self._embedder(trainer, pl_module), ranks, final)
        self._screened_in_this_fit |= final
        trainer.callback_metrics[METRIC] = torch.tensor(certificate.rate, device="cpu")
        if trainer.is_global_zero:
            log.info("%s", certificate)
            for logger in trainer.loggers:
                logger.log_metrics({METRIC: certificate.rate}, step=trainer.global_step)

    def _warn_if_stale(self, model: nn.Module) -> None:
        if self.digest != self._warned_about and not self.is_current(model):
            self._warned_about = self.digest
            warnings.warn(
                "The embedding has changed since it was certified, so that certificate is void for "
                "this model. Delete nothing until the training set has been screened again.",
                StaleCertificateWarning,
                stacklevel=2,
            )
