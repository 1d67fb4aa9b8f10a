"""The weights that training gives its samples, through its sampler and through its loss."""

from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from drss_dl._support.errors import InputError
from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedder
from drss_dl.integrations.loops.loaders import is_reordered, rows_under
from drss_dl.integrations.loops.losses import ClassWeights, held_weights, proportional
from drss_dl.integrations.loops.rehearsal import Rehearsal
from drss_dl.integrations.loops.samplers import UnknownWeightsError, draw_rates, is_even

TRIED_BATCHES = 6
OTHER_ROWS = "the loader's samples cannot be matched to the weighted ones that are trained on"
BY_BATCH = "its loss's weights change from batch to batch"


class StepFailedError(UnknownWeightsError):
    """The training step does not get as far as the last layer."""


class Weighting(NamedTuple):
    """The factors of a sample's weight. None stands for equal ones."""

    drawn: np.ndarray | None = None
    loss: np.ndarray | ClassWeights | None = None

    def of(self, labels: np.ndarray) -> np.ndarray | None:
        """They average 1 over the samples that are trained on, so that λ keeps its meaning."""
        loss = self.loss.of(labels) if isinstance(self.loss, ClassWeights) else self.loss
        weights = np.ones(len(labels))
        for factors in (self.drawn, loss):
            if factors is not None and len(factors) != len(labels):
                raise UnknownWeightsError(OTHER_ROWS)
            weights = weights if factors is None else weights * factors
        if not weights.any():
            raise UnknownWeightsError("they are all zero")
        trained = weights[weights > 0]
        weights = np.sign(weights) if is_even(trained) else weights / trained.mean()
        return None if is_even(weights) else weights


def drawn_weights(embedder: Embedder, ranks: Ranks) -> np.ndarray | None:
    """By the sampler that training uses or, if that treats all alike, by the given loader's."""
    loader, trained = embedder.loader, embedder.trained
    if _has_positions(trained) and not is_even(rates := draw_rates(trained, ranks)):
        rates = _carried_over(rates, trained, loader)
    elif getattr(trained, "batch_sampler", None) is loader.batch_sampler:
        return None
    else:
        rates = draw_rates(loader, ranks)
    if not rates.all():
        raise InputError(
            f"The sampler draws only {np.count_nonzero(rates):,} of the dataset's {len(rates):,} "
            "samples, and the held-out ones would be certified as training samples. Pass the "
            "training rows alone, as loader=DataLoader(Subset(dataset, indices), batch_size=64)."
        )
    return None if is_even(rates) else rates


def loss_weights(embedder: Embedder) -> np.ndarray | ClassWeights | None:
    """A step shows which loss is in use. Without one, the model's loss modules have to say."""
    if embedder.training_loss is None:
        stated = held_weights(embedder.model)
        return None if stated == ClassWeights() else stated
    random = np.random.default_rng(0)
    orders = [random.permutation(embedder.size) for _ in range(TRIED_BATCHES)]
    tried = [_rehearse(embedder, order[: embedder.batch_size]) for order in orders]
    tables = [table for _, table, _ in tried if table is not None]
    if len(tables) == len(tried):
        if not all(tables[0].agrees_with(table) for table in tables):
            raise UnknownWeightsError(BY_BATCH)
        return None if tables[0] == ClassWeights() else tables[0]
    order, (weights, _, _) = max(zip(orders, tried, strict=True), key=lambda own: own[1][0].max())
    anchor = order[weights.argmax()]
    found, tolerance = _weights_beside(embedder, anchor, np.arange(embedder.size))
    if is_even(found, tolerance):
        return None
    if not proportional(found, _weights_beside(embedder, anchor, order)[0], tolerance):
        raise UnknownWeightsError(BY_BATCH)
    return found


def _weights_beside(embedder: Embedder, anchor: int, order: np.ndarray) -> tuple[np.ndarray, float]:
    """Each batch may be scaled in its own way, so all hold one sample to measure the others by."""
    found, size, tolerance = np.empty(len(order)), max(1, embedder.batch_size - 1), 0.0
    for start in range(0, len(order), size):
        batch = order.take(range(start, start + size), mode="wrap")
        weights, _, tolerance = _rehearse(embedder, [anchor, *batch])
        if not weights[0] > 0:
            raise UnknownWeightsError(BY_BATCH)
        found[batch] = weights[1:] / weights[0]
    return found, tolerance


def _rehearse(
    embedder: Embedder, positions: Sequence[int] | np.ndarray
) -> tuple[np.ndarray, ClassWeights | None, float]:
    """A clean loader's batches may not suit the step, which then gets the training loader's."""
    step, trained, batches = embedder.training_loss, embedder.trained, [list(map(int, positions))]
    assert step is not None
    aligned = _has_positions(trained) and len(trained.dataset) == embedder.size
    labels = embedder.labels_of(batches)
    for loader in (embedder.loader, *[trained] * aligned):
        rehearsal = Rehearsal(
            embedder.model, embedder.layer, labels if embedder.is_regression else None
        )
        with embedder.loaded(batches, workers=0, loader=loader) as pairs:
            ((_, batch),) = pairs
            rehearsal.run(step, batch)
            if rehearsal.failure is None or rehearsal.calls:
                return *rehearsal.weights(labels), rehearsal.tolerance
    raise StepFailedError(f"its step could not be tried on these batches ({rehearsal.failure})")


def _has_positions(loader: Any) -> bool:
    dataset = loader.dataset if isinstance(loader, DataLoader) else None
    return isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)


def _carried_over(rates: np.ndarray, trained: Any, loader: Any) -> np.ndarray:
    """From the training set's positions to the certified ones."""
    (size, rows), (trained_size, trained_rows) = map(rows_under, (loader.dataset, trained.dataset))
    if np.array_equal(rows, trained_rows) or (size != trained_size and len(rows) == len(rates)):
        if loader.dataset is not trained.dataset and is_reordered(loader.dataset, trained.dataset):
            raise UnknownWeightsError(OTHER_ROWS)
        return rates
    if size == trained_size:
        totals = np.bincount(trained_rows, rates, size)
        return np.asarray(totals[rows] / np.bincount(rows, minlength=size)[rows])
    if np.count_nonzero(rates) == len(rows) and is_even(rates[rates > 0]):
        return np.ones(len(rows))  # the drawn rows, as a dataset of their own
    raise UnknownWeightsError(OTHER_ROWS)
