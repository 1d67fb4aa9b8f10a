"""Embedding by a LightningModule's own training path: its batch hooks and its `training_step`."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader

from drss_dl.deep.batches import Adapter
from drss_dl.deep.embed import AUGMENTED, Embedded, Embedder, Reached, alike
from drss_dl.errors import InputError

LOSSES = (
    *(functional.cross_entropy, functional.nll_loss, functional.multi_margin_loss),
    *(functional.binary_cross_entropy, functional.binary_cross_entropy_with_logits),
)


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
        self._by_step = True

    def probe(self) -> Embedded:
        """`forward` stands in only for a step that augments, or that cannot take these batches."""
        self._by_step, failure = True, None
        try:
            first, second = self.draw_twice()
        except Exception as error:
            failure = error
        else:
            if alike(first, second):
                return first
        self._by_step = False
        try:
            clean = super().probe()
        except Exception as error:
            if failure is None:
                raise InputError(AUGMENTED) from error
            raise (error if isinstance(error, InputError) else failure) from None
        if callable(self.adapter):  # the user has said what the inputs are
            return clean
        # Two draws are about as far from each other as from the clean point between them.
        if failure is None and (clean[0] - first[0]).norm() > 1.5 * (second[0] - first[0]).norm():
            raise InputError(
                "training_step draws at random, and also does something that forward alone does "
                "not. Pass as adapter= a function from a batch to clean inputs and labels."
            )
        cause = (
            "draws at random"
            if failure is None
            else f"gives no embeddings for these batches ({failure})"
        )
        warnings.warn(
            f"training_step {cause}, so the embeddings come from forward, on the batch as it is. "
            "To confirm that, or to prepare the inputs, pass a function as adapter=.",
            stacklevel=2,
        )
        return clean

    def transfer(self, batch: Any) -> Any:
        with self._out_of_training():
            batch = self.trainer.precision_plugin.convert_input(batch)
            for owner in (self.trainer.datamodule, self.module):  # the first override counts
                hook = getattr(owner, "on_before_batch_transfer", None)
                if hook and not hook.__qualname__.startswith("DataHooks."):
                    batch = hook(batch, 0)
                    break
            return self.trainer.strategy.batch_to_device(batch, self.device, dataloader_idx=0)

    def run(self, batch: Any) -> None:
        if self._by_step:
            self._step(batch)
        else:
            super().run(batch)

    def loss_target(self, batch: Any) -> Any:
        with _LossTrap() as trap, suppress(Reached, Exception):
            self._step(batch.copy() if isinstance(batch, dict | list) else batch)
        return trap.target

    def _step(self, batch: Any) -> None:
        module, counters = self.module, vars(self.module).copy()
        takes_index = len(inspect.signature(module.training_step).parameters) > 1
        vars(module).update(log=_ignore, log_dict=_ignore)
        try:
            with self._out_of_training():
                module.training_step(batch, *([0] if takes_index else []))
        finally:
            vars(module).clear()
            vars(module).update(counters)

    @contextmanager
    def _out_of_training(self) -> Iterator[None]:
        """Code that augments `if self.trainer.training` must hold still."""
        stage = self.trainer.state.stage
        self.trainer.predicting = True
        try:
            yield
        finally:
            self.trainer.state.stage = stage


class _LossTrap(TorchFunctionMode):
    """Stops at the first classification loss, and keeps its target."""

    target: Any = None

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in LOSSES:
            self.target = args[1] if args[1:] else kwargs["target"]
            raise Reached
        return func(*args, **kwargs or {})


def _ignore(*args: Any, **kwargs: Any) -> None:
    """Stands in for `log`: these passes are not training steps."""
