"""The callback for the `Trainer` of transformers."""

import inspect
import logging
import traceback
import warnings
from copy import copy
from functools import partial
from typing import Any

from torch.utils.data import DataLoader
from transformers import Trainer, TrainerCallback

from drss_dl._support.errors import InputError, unknown_name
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
        weights: "last" says that you keep the last weights, although the Trainer also saves the
            best. "best" needs `load_best_model_at_end`.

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
        weights: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(lam, shift, last_layer, **options)
        if weights not in (None, "last", "best"):
            raise unknown_name("value of weights", weights, ["last", "best"])
        self.weights = weights
        self.loader = None if loader is None else check_loader(loader)

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._check_which_weights(args)
        self.check(self._embedder(given), _ranks(args))

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        certificate = self.certify(self._embedder(given), _ranks(args))
        state.log_history.append({METRIC: certificate.rate, "step": state.global_step})
        if state.is_world_process_zero:
            log.info("%s", certificate)
        if self.install and certificate.multi_class == "ovo":
            warnings.warn(NOT_FROM_PRETRAINED, stacklevel=2)

    def _check_which_weights(self, args: Any) -> None:
        saves_best = args.metric_for_best_model and "no" not in (
            args.save_strategy,
            args.eval_strategy,
        )
        if args.load_best_model_at_end:
            if self.weights == "last":
                raise InputError('load_best_model_at_end discards what weights="last" asks for.')
        elif self.weights == "best" or (saves_best and self.weights is None):
            raise InputError(
                "This Trainer ends on its last weights, whose certificate is void for the best "
                "checkpoint. Set load_best_model_at_end=True to certify the best, or pass "
                'weights="last" if you keep the last.'
            )

    def _embedder(self, given: dict[str, Any]) -> Embedder:
        loader = given["train_dataloader"] if self.loader is None else self.loader
        embedder = self.embedder_of(given["model"], loader)
        embedder.trained = given["train_dataloader"]
        if (trainer := self._trainer()) is not None:
            embedder.training_loss = partial(_compute_loss, trainer, embedder.model)
            if self.output_dir is not None and (sets := trainer.eval_dataset) is not None:
                name = next(iter(sets)) if isinstance(sets, dict) else None
                embedder.validation = trainer.get_eval_dataloader(name)
        return embedder

    def _trainer(self) -> Trainer | None:
        """A callback is not told of its Trainer, which is found among the callers."""
        for frame, _ in traceback.walk_stack(None):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Trainer) and self in caller.callback_handler.callbacks:
                return caller
        return None


def _compute_loss(trainer: Any, model: Any, batch: Any) -> Any:
    own = copy(trainer)  # whose counters, lists and log are not the Trainer's
    vars(own).update({k: copy(v) for k, v in vars(own).items() if type(v) in (list, dict)})
    own.log = lambda *args, **kwargs: None
    counted = "num_items_in_batch" in inspect.signature(own.compute_loss).parameters
    return own.compute_loss(model, batch, **{"num_items_in_batch": 1} if counted else {})


def _ranks(args: Any) -> Ranks:
    return Ranks.current() if args.world_size > 1 else Ranks()
