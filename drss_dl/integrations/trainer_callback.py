"""The callback for the `Trainer` of transformers."""

import logging
from typing import Any

from torch.utils.data import DataLoader
from transformers import TrainerCallback

from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedder
from drss_dl.integrations.loops.loaders import check_loader
from drss_dl.integrations.loops.options import shows_options
from drss_dl.integrations.loops.screen import METRIC, ModelScreening
from drss_dl.shifts import Shift

log = logging.getLogger(__name__)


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
        self.check(self._embedder(given), _ranks(args))

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        certificate = self.run(self._embedder(given), _ranks(args))
        state.log_history.append({METRIC: certificate.rate, "step": state.global_step})
        if state.is_world_process_zero:
            log.info("%s", certificate)

    def _embedder(self, given: dict[str, Any]) -> Embedder:
        loader = given["train_dataloader"] if self.loader is None else self.loader
        return self.embedder_of(given["model"], loader)


def _ranks(args: Any) -> Ranks:
    return Ranks.current() if args.world_size > 1 else Ranks()
