"""Embedding with a LightningModule, whose batches pass through its Trainer's hooks."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch.utils.data import DataLoader

from drss_dl.deep.embed import Adapter, Embedder


class LightningEmbedder(Embedder):
    def __init__(
        self,
        trainer: Any,
        module: Any,
        loader: DataLoader[Any],
        last_layer: str,
        adapter: Adapter | None,
    ) -> None:
        super().__init__(module, loader, last_layer, adapter)
        self.trainer, self.module = trainer, module
        self._forward_serves: bool | None = None  # the first batch decides, for all

    def transfer(self, batch: Any) -> Any:
        with self._predicting():
            batch = self.trainer.precision_plugin.convert_input(batch)
            for owner in (self.trainer.datamodule, self.module):
                hook = getattr(owner, "on_before_batch_transfer", None)
                if hook and not hook.__qualname__.startswith(
                    "DataHooks."
                ):  # the first override counts
                    batch = hook(batch, 0)
                    break
            return self.trainer.strategy.batch_to_device(batch, self.device, dataloader_idx=0)

    def run(self, batch: Any, inputs: Any) -> None:
        """Many modules have no forward, or one that only `training_step` knows how to call."""
        if self._forward_serves or callable(self.adapter):
            super().run(batch, inputs)
            return
        if self._forward_serves is None:
            self._forward_serves = True
            with suppress(NotImplementedError, TypeError, RuntimeError):
                super().run(batch, inputs)  # which returns only if it misses the last layer
            self._forward_serves = False
        takes_index = len(inspect.signature(self.module.training_step).parameters) > 1
        self.module.training_step(batch, *([0] if takes_index else []))

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        """Hooks that augment `if self.trainer.training` must hold still."""
        stage = self.trainer.state.stage
        self.trainer.predicting = True
        try:
            yield
        finally:
            self.trainer.state.stage = stage
