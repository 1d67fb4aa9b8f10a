"""The callback for the `Trainer` of transformers."""

import logging
import traceback
import warnings
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from torch.utils.data import DataLoader
from transformers import Trainer, TrainerCallback

from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedder
from drss_dl.integrations.loops.loaders import check_loader
from drss_dl.integrations.loops.options import shows_options
from drss_dl.integrations.loops.screen import METRIC, ModelScreening
from drss_dl.shifts import Shift

log = logging.getLogger(__name__)

NOT_FROM_PRETRAINED = (
    "The last layer is now a VotingLayer, which from_pretrained cannot build. To load the saved "
    "model, make it from its config, give it a VotingLayer, and call load_state_dict."
)


@shows_options(ModelScreening)
class DRSSTrainerCallback(ModelScreening, TrainerCallback):
    """Certify, after a transformers `Trainer` has run, which samples its last layer never needs.

    It describes the model as the Trainer leaves it, which under `load_best_model_at_end` is the
    best one.

    Args:
        loader: the samples to certify, if not the Trainer's own.

    Attributes:
        certificate: the latest `Certificate`. Its indices are positions in the training dataset.
        embeddings: the embeddings that it certifies.
        labels: their labels.

    Raises:
        InputError: if the embeddings are random, or the labels or the layer cannot be found.
    """

    def __init__(
        self,
        lam: float | str,
        shift: Shift,
        last_layer: str | None = None,
        *,
        loader: DataLoader[Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(lam, shift, last_layer, **options)
        self.loader = None if loader is None else check_loader(loader)

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        embedder = self._embedder(given)
        embedder.training_loss = self._trainers_loss(embedder.model)
        self.check(embedder, _ranks(args))

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        certificate = self.run(self._embedder(given), _ranks(args))
        state.log_history.append({METRIC: certificate.rate, "step": state.global_step})
        if state.is_world_process_zero:
            log.info("%s", certificate)
        if self.install and certificate.multi_class == "ovo":
            warnings.warn(NOT_FROM_PRETRAINED, stacklevel=2)

    def _embedder(self, given: dict[str, Any]) -> Embedder:
        loader = given["train_dataloader"] if self.loader is None else self.loader
        embedder = self.embedder_of(given["model"], loader)
        embedder.trained = given["train_dataloader"]
        return embedder

    def _trainers_loss(self, model: Any) -> Callable[[Any], Any] | None:
        """A callback is not told of its Trainer, which is found among the callers."""
        for frame, _ in traceback.walk_stack(None):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Trainer) and self in caller.callback_handler.callbacks:
                return partial(copy(caller).compute_loss, model)  # a copy, for its counters
        return None


def _ranks(args: Any) -> Ranks:
    return Ranks.current() if args.world_size > 1 else Ranks()
