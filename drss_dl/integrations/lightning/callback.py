"""The Lightning callback that screens the training set."""

from __future__ import annotations

import logging
import uuid
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from drss_dl._support.errors import InputError, StaleCertificateWarning, unknown_name
from drss_dl._support.storage import digest_tensors
from drss_dl.integrations.lightning import checkpoints
from drss_dl.integrations.lightning.callback_base import EitherCallback
from drss_dl.integrations.lightning.embed import LightningEmbedder
from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedder
from drss_dl.integrations.loops.last_layer import check_installable, install
from drss_dl.integrations.loops.loaders import check_loader, with_transform
from drss_dl.integrations.loops.options import shows_options
from drss_dl.integrations.loops.screen import METRIC, ModelScreening
from drss_dl.integrations.loops.weighting import Weighting
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import CERTIFICATE
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.provenance import find_layer, same_weights, sample_marks, weights_digest
from drss_dl.shifts import Shift, pack_shift

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint

log = logging.getLogger(__name__)

STATE_VERSION = 4
SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAStrategy"}


@shows_options(ModelScreening)
class DRSSCallback(ModelScreening, EitherCallback):
    """Certify, at the end of each Lightning fit, which samples the last layer will never need.

    Args:
        loader: the samples to certify, if not the training loader's: say, without augmentation.
        every_n_epochs: also screen after every so many epochs.
        weights: which weights you keep. By default they are the best checkpoint's if a
            `ModelCheckpoint` has a monitor, and otherwise the last. "last" is the model as the fit
            leaves it, after any averaging. "best", or one of several `ModelCheckpoint`s, also
            leaves that checkpoint's weights in the model, as `install` does.

    Attributes:
        certificate: the latest `Certificate`. Its indices are positions in the training dataset.
        embeddings: the embeddings that it certifies.
        labels: their labels.

    Raises:
        InputError: if the embeddings are random, or the labels, the layer or training's weights
            cannot be found.
    """

    def __init__(
        self,
        lam: float | str,
        shift: Shift,
        last_layer: str | None = None,
        *,
        loader: DataLoader[Any] | None = None,
        every_n_epochs: int | None = None,
        weights: str | ModelCheckpoint | None = None,
        **options: Any,
    ) -> None:
        super().__init__(lam, shift, last_layer, **options)
        if every_n_epochs is not None and (
            not isinstance(every_n_epochs, int) or every_n_epochs < 1
        ):
            raise InputError(
                f"every_n_epochs must be a whole number above 0, not {every_n_epochs}."
            )
        if weights not in (None, "last", "best") and not hasattr(weights, "best_model_path"):
            raise unknown_name("value of weights", str(weights), ["last", "best"])
        self.loader = None if loader is None else check_loader(loader)
        self.every_n_epochs, self.weights = every_n_epochs, weights
        self._screened_in_this_fit = False
        self._last_fit = 0, torch.device("cpu")  # the model's id, and its device
        self._fits_weighting = Weighting()
        self._best_is_elsewhere = False  # the model went back to its last weights
        self._warned_about: str | None = None
        self._variant = self._describe_variant()

    def screen(self, model: nn.Module, loader: DataLoader[Any]) -> Certificate:
        """Screen now, outside any Trainer.

        Lightning leaves a fitted model on the CPU, so it is moved to its fit's device meanwhile.
        The samples keep the weights that the fit's sampler and loss gave them.

        Args:
            model: the network.
            loader: its dataset's samples are certified.

        Returns:
            The new `Certificate`.
        """
        fitted, device = self._last_fit
        visits = id(model) == fitted and all(p.is_cpu for p in model.parameters())
        try:
            placed = model.to(device) if visits else model
            embedder = self.embedder_of(placed, loader)
            self.check(embedder, Ranks())
            return self.certify(embedder, Ranks())
        finally:
            if visits:
                model.cpu()

    def is_current(self, model: nn.Module) -> bool:
        """Check that the certificate still holds.

        Args:
            model: the network.

        Returns:
            Whether all that comes before its last layer is as it was when it was certified.
        """
        return self.digest is not None and same_weights(
            self.digest, weights_digest(model, self.last_layer)
        )

    @property
    def state_key(self) -> str:
        return self._common_key + self._variant

    def state_dict(self) -> dict[str, Any]:
        if self.certificate is None:
            return {}
        packed = self.certificate.to("cpu").pack()
        return {"version": STATE_VERSION, "certificate": packed, "digest": self.digest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] > STATE_VERSION:
            raise InputError("This checkpoint's certificate is from a newer drss-dl: upgrade it.")
        certificate, digest = Certificate.unpack(*state_dict["certificate"]), state_dict["digest"]
        # People act on the files, so a checkpoint's earlier certificate never displaces theirs.
        path = RunFolder(self.output_dir or "").locate(CERTIFICATE)
        if self.output_dir is not None and path.is_file():
            written = Certificate.unpack(*Certificate.FORMAT.read(path))
            if written.fingerprint != certificate.fingerprint:
                certificate, digest = written, (written.origin or {}).get("weights", "")
        self.last_layer = self.last_layer or (certificate.origin or {}).get("last_layer", "")
        if self.certificate is None or self.certificate.fingerprint != certificate.fingerprint:
            self.certificate, self.digest, self.embeddings, self.labels = (
                certificate,
                digest,
                None,
                None,
            )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        states = checkpoint.get("callbacks", {})
        state = states.get(self._common_key)
        if (
            state and state["version"] == 1 and self.state_key not in states
        ):  # which had no variants
            self.load_state_dict(state)

    def on_init_end(self, *args: Any, **kwargs: Any) -> None:
        """Only the Trainer of transformers calls this."""
        raise InputError(
            "DRSSCallback is for Lightning. For the Trainer of transformers, use "
            "DRSSTrainerCallback, or call screen_model after training."
        )

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if SHARDED_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
            raise InputError(
                f"{type(trainer.strategy).__name__} is not supported: each process needs the whole "
                "model. Use DDP, or call screen_model after training."
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._screened_in_this_fit, self._draft = False, uuid.uuid4().hex
        self._best_is_elsewhere = False
        self._last_fit = id(pl_module), trainer.strategy.root_device
        layer = None if self.named_layer is None else find_layer(pl_module, self.named_layer)
        if self.install and layer is not None:
            check_installable(layer)
        if checkpoints.chosen_saver(trainer, self.weights) is not None:
            checkpoints.check_readable(pl_module, trainer.datamodule)  # type: ignore[attr-defined]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.check(self._embedder(trainer, pl_module), _ranks(trainer))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = trainer.current_epoch + 1
        if self.every_n_epochs and epoch % self.every_n_epochs == 0:
            self._screen_and_log(trainer, pl_module, final=False)
        else:
            self._warn_if_stale(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if checkpoints.chosen_saver(trainer, self.weights) is None:
            self._screen_and_log(trainer, pl_module, final=True)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Averaging may have replaced the weights since. A resumed fit may have called no hook."""
        if self.loader is None and trainer.train_dataloader is None:
            return
        ranks, saver = _ranks(trainer), checkpoints.chosen_saver(trainer, self.weights)
        path = ranks.from_first(lambda: saver.best_model_path) if saver else ""
        if not path and (saver is None or self.weights is None):  # no other weights are on disk
            self._finish(trainer, pl_module)
            return
        stay = self.weights is not None or self.install
        best = ranks.from_first(lambda: checkpoints.read_weights(path))
        with checkpoints.holding(pl_module, best, stay):
            self._finish(trainer, pl_module)
        self._best_is_elsewhere = not stay
        if trainer.is_global_zero and not self.is_current(pl_module):
            log.warning(
                "The certificate describes the best checkpoint, %s. The model in memory has the "
                'last weights: to certify those, pass weights="last".',
                path,
            )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not self._best_is_elsewhere:
            self._warn_if_stale(pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._warn_if_stale(pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_if_stale(pl_module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._warn_if_stale(pl_module)

    @property
    def _common_key(self) -> str:
        terms = {name: self.terms[name] for name in ("lam", "shift", "loss", "rule")}
        return f"DRSSCallback({self.named_layer}, {terms})"

    def _describe_variant(self) -> str:
        """A hash of whatever else makes two callbacks certify different things."""
        tensors = pack_shift(self.terms["shift"])[0]
        if self.terms["sample_weight"] is not None:
            tensors["sample_weight"] = self.terms["sample_weight"]
        others = [
            self.loader is not None
            and (len(self.loader.dataset), sample_marks(self.loader.dataset)),  # type: ignore[arg-type]
            getattr(self.adapter, "__qualname__", type(self.adapter).__name__)
            if callable(self.adapter)
            else self.adapter,
            self.terms["multi_class"] == "ovo",
            self.weights == "best" or getattr(self.weights, "state_key", False),
        ]
        others += [own for own in (self.terms["class_weight"], bool(self.transform)) if own]
        others += [repr(self.epsilon)] * self.is_regression
        return f"[{digest_tensors(tensors, repr(others))[:12]}]" if tensors or any(others) else ""

    def _embedder(self, trainer: Trainer, pl_module: LightningModule) -> Embedder:
        loader: Any = trainer.train_dataloader if self.loader is None else self.loader
        return LightningEmbedder(
            trainer,
            pl_module,
            with_transform(loader, self.transform),
            self.named_layer,
            self.adapter,
            self.is_regression,
        )

    def _read_weighting(self, embedder: Embedder, ranks: Ranks) -> Weighting:
        """Outside a fit, what the loader and the model do not show is as it was in the fit."""
        read, fits = super()._read_weighting(embedder, ranks), self._fits_weighting
        if isinstance(embedder, LightningEmbedder):
            self._fits_weighting = read
            return read
        return Weighting(
            fits.drawn if read.drawn is None else read.drawn,
            read.loss if fits.loss is None else fits.loss,
        )

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gather = _ranks(trainer).gather
        if not all(gather(lambda: self._screened_in_this_fit and self.is_current(pl_module))):
            try:
                pl_module.to(trainer.strategy.root_device)
                self._screen_and_log(trainer, pl_module, final=True)
            finally:
                pl_module.cpu()
        elif self.install and self.certificate is not None:  # over whatever averaging left there
            install(self.certificate, pl_module, find_layer(pl_module, self.last_layer))
        self._draft = None
        if self.install and trainer.checkpoint_callbacks:
            self._save_installed(trainer, pl_module)

    def _screen_and_log(self, trainer: Trainer, pl_module: LightningModule, final: bool) -> None:
        certificate = self.certify(self._embedder(trainer, pl_module), _ranks(trainer), final)
        self._screened_in_this_fit |= final
        trainer.callback_metrics[METRIC] = torch.tensor(certificate.rate, device="cpu")
        if trainer.is_global_zero:
            log.info("%s", certificate)
            for logger in trainer.loggers:
                logger.log_metrics({METRIC: certificate.rate}, step=trainer.global_step)

    def _save_installed(self, trainer: Trainer, pl_module: LightningModule) -> None:
        states = {self.state_key: self.state_dict()}
        update = partial(checkpoints.update_saved, trainer, pl_module, self.last_layer, states)
        if not _ranks(trainer).from_first(update):
            folder = (
                getattr(trainer.checkpoint_callback, "dirpath", None) or trainer.default_root_dir
            )
            trainer.save_checkpoint(path := f"{folder}/{checkpoints.CERTIFIED}")
            log.info("The model with its SVM is in %s.", path)

    def _warn_if_stale(self, model: nn.Module) -> None:
        if self.digest != self._warned_about and not self.is_current(model):
            self._warned_about = self.digest
            warnings.warn(
                "The embedding has changed since it was certified, so that certificate is void for "
                "this model. Delete nothing until the training set has been screened again.",
                StaleCertificateWarning,
                stacklevel=2,
            )


def _ranks(trainer: Trainer) -> Ranks:
    return Ranks.current() if trainer.world_size > 1 else Ranks()
