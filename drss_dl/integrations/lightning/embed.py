"""Embedding by a LightningModule's own training path: its batch hooks and its `training_step`."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, SequentialSampler

from drss_dl._support.errors import InputError
from drss_dl.integrations.loops.batches import Adapter, Reached, class_labels
from drss_dl.integrations.loops.embed import NOT_ITS_OWN, Embedded, Embedder
from drss_dl.integrations.loops.losses import LossTrap

NO_STAND_IN = (
    "The embeddings that training_step gives are random, and forward cannot stand in for it ({}). "
    "If the step augments, define forward as the clean path, or augment only `if self.training`. "
    "If the data is augmented, pass a clean loader as loader=."
)


class LightningEmbedder(Embedder):
    def __init__(
        self,
        trainer: Any,
        module: Any,
        loader: DataLoader[Any],
        last_layer: str | None,
        adapter: Adapter | None,
        is_regression: bool = False,
    ) -> None:
        self.trainer, self.module = trainer, module
        self._by_step = True
        super().__init__(module, loader, last_layer, adapter, is_regression)
        self.trained, self.training_loss = trainer.train_dataloader, self._step
        loaders = trainer.val_dataloaders
        loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
        self.validation = (
            next(iter(loaders), None) if isinstance(loaders, list | tuple) else loaders
        )

    def probe(self) -> Embedded:
        """`forward` stands in only for a step that augments, or that cannot take these batches."""
        self._by_step, failure = True, None
        try:
            first, second = self.draw_twice()
        except Exception as error:
            failure = error
        else:
            if self.alike(first, second) and self.holds_alone(first):
                return first
        self._by_step = False
        try:
            clean = super().probe()
        except Exception as error:
            if failure is None:
                if isinstance(error, InputError):
                    raise
                raise InputError(NO_STAND_IN.format(error)) from error
            raise (error if isinstance(error, InputError) else failure) from None
        if callable(self.adapter):  # the user has said what the inputs are
            return clean
        # Two draws are about as far from each other as from the clean point between them.
        if failure is None and not (
            self.alike(first, clean)
            or (clean[0] - first[0]).norm() <= 1.5 * (second[0] - first[0]).norm()
        ):
            raise InputError(
                "training_step draws at random, and also does something that forward alone does "
                "not. Pass as adapter= a function from a batch to clean inputs and labels."
            )
        self._say_that_forward_stands_in(
            "draws at random"
            if failure is None
            else f"gives no embeddings for these batches ({failure})"
        )
        return clean

    def avoid_chance(self) -> None:
        """The step augments now and then. `forward` must give what it gives at other times."""
        if not self._by_step:
            raise InputError(NOT_ITS_OWN)
        by_step, self._by_step = self.draw_twice()[0], False
        try:
            clean = super().probe()
        except InputError:
            raise
        except Exception as error:
            raise InputError(NO_STAND_IN.format(error)) from error
        if not (callable(self.adapter) or self.alike(by_step, clean)):
            raise InputError(NO_STAND_IN.format("it gives other embeddings"))
        self._say_that_forward_stands_in("sometimes draws at random")

    def doubts(self) -> Iterator[str]:
        trainer, trained = self.trainer, self.trainer.train_dataloader
        if getattr(trained, "batch_sampler", None) is self.loader.batch_sampler:
            in_order = isinstance(trained.sampler, SequentialSampler)
            if (in_order or trainer.overfit_batches) and trainer.num_training_batches < len(
                trained
            ):
                yield "Training is limited to the first batches, but all rows are certified."
        yield from super().doubts()
        if self.is_regression:
            return
        trap, labels = self._trap_first_loss()
        with suppress(InputError):  # soft targets say nothing of this
            if trap.target is not None and not _same_classes(labels, class_labels(trap.target)):
                yield (
                    "training_step's loss takes other classes than the batch's labels, which are "
                    "the certified ones. Pass as adapter= a function that returns its classes."
                )

    def _trap_first_loss(self) -> tuple[LossTrap, np.ndarray]:
        trap = LossTrap()

        def arm(*_: Any) -> None:
            trap.stop_at_any_scalar = True

        with self.loaded(self.batches()[:1], workers=0) as pairs:
            ((size, batch),) = pairs
            labels = self._labels(batch, size).copy()
            with self.layer.register_forward_hook(arm), trap, suppress(Reached, Exception):
                self._step(batch)
        return trap, labels

    def _say_that_forward_stands_in(self, cause: str) -> None:
        warnings.warn(
            f"training_step {cause}, so the embeddings come from forward, on the batch as it is. "
            "To confirm that, or to prepare the inputs, pass a function as adapter=.",
            stacklevel=3,
        )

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
        with LossTrap() as trap, suppress(Reached, Exception):
            trap.is_regression = self.is_regression
            self._step(batch.copy() if isinstance(batch, dict | list) else batch)
        return trap.target

    def _step(self, batch: Any) -> Any:
        module, counters = self.module, vars(self.module).copy()
        takes_index = len(inspect.signature(module.training_step).parameters) > 1
        vars(module).update(log=_ignore, log_dict=_ignore, manual_backward=_backward)
        try:
            with self._out_of_training():
                return module.training_step(batch, *([0] if takes_index else []))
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


def _same_classes(first: np.ndarray, second: np.ndarray) -> bool:
    """Up to their names."""
    pairs = set(zip(first.tolist(), second.tolist(), strict=False))
    return len(first) == len(second) and len(pairs) == len(set(first)) == len(set(second))


def _backward(loss: Any, *args: Any, **kwargs: Any) -> None:
    """Stands in for `manual_backward`, without its hooks. A rehearsal stops at this call."""
    loss.backward()


def _ignore(*args: Any, **kwargs: Any) -> None:
    """Stands in for `log`: these passes are not training steps."""
