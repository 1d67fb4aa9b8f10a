"""Reading the input of a model's last layer for each sample."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from drss_dl._support.errors import InputError
from drss_dl._support.precision import rounding_of
from drss_dl._support.torch_state import borrowed
from drss_dl.integrations.loops.batches import (
    NAME_THEM,
    Adapter,
    Call,
    Key,
    call_with,
    calls_without_label,
    check_keys,
    class_labels,
    find_label_key,
    numeric_labels,
    require_classes,
)
from drss_dl.integrations.loops.capture import capturing, inner_hint, only_candidate
from drss_dl.integrations.loops.loaders import check_loader, why_other_rows
from drss_dl.integrations.loops.placement import LENGTHS_OFF_THE_CPU, LengthsOnHost, move_batch
from drss_dl.screening.provenance import find_layer

Embedded = tuple[Tensor, np.ndarray]  # the embeddings and labels of some samples
Batches = Sequence[Sequence[int]]

PROBE_SIZE = 256
MAX_LABELS_READ_EARLY = 10_000
DEFAULT_BATCH_SIZE = 64
ALONE = 16  # samples that the probe also embeds with no other beside them
SAME_BATCH = 1e-5
OTHER_BATCH = 1e-4  # relative: what rounding may change when a float32 sample has other neighbours
NOT_ITS_OWN = (
    "Some samples' embeddings or labels changed when they were put in other batches, so they "
    "depend on chance, on padding or on the other samples, and a certificate would hold for one "
    "draw only. Look for an occasional augmentation, a missing attention mask, or statistics of "
    "the batch. Pass a clean loader as loader=, or prepare the inputs with adapter=."
)
AUGMENTED = (
    "The same samples gave different embeddings or labels twice in a row, so random augmentation "
    "is at work, and a certificate would hold for one draw only. Pass a clean loader, over the "
    "same samples in the same order, as loader=, "
    "or a clean transform for the dataset as transform=."
)


class Embedder:
    """Embeds a loader's dataset in its own order, whatever the loader's sampler does."""

    def __init__(
        self,
        model: nn.Module,
        loader: DataLoader[Any],
        last_layer: str | None,
        adapter: Adapter | None = None,
        is_regression: bool = False,
    ) -> None:
        self.is_regression = is_regression
        self.as_labels = numeric_labels if is_regression else class_labels
        self.model, self.loader, self.adapter = model, check_loader(loader), adapter
        self.layer = model if last_layer is None else find_layer(model, last_layer)
        self.size = len(loader.dataset)  # type: ignore[arg-type]
        self.batch_size = loader.batch_size or DEFAULT_BATCH_SIZE
        self.device = next(model.parameters(), torch.empty(0, device="cpu")).device
        self.rounding = max((rounding_of(p.dtype) for p in model.parameters()), default=0.0)
        self.trained: Any = None  # the loader that training reads, where that is known
        self.training_loss: Callable[[Any], Any] | None = None  # likewise, of a batch
        self.validation: Any = None  # likewise, the loader that it is validated on
        self._label_key: Key | None = None
        self.last_layer = self._find_last_layer() if last_layer is None else last_layer
        self.layer = find_layer(model, self.last_layer)

    def batches(self) -> Batches:
        return self.in_batches(range(self.size))

    def embed(
        self, batches: Batches, seed: int = 0, workers: int | None = None, loader: Any = None
    ) -> list[Embedded]:
        with self.loaded(batches, seed, workers, loader) as pairs:
            return [self._embed_batch(batch, size) for size, batch in pairs]

    def probe(self) -> Embedded:
        """Some samples' embeddings. It refuses unless they are repeatable and the model's own."""
        first, second = self.draw_twice()
        if not self.alike(first, second):
            raise InputError(AUGMENTED)
        if not self.holds_alone(first):
            raise InputError(NOT_ITS_OWN)
        self._check_unused_parts()
        return first

    def alike(self, first: Embedded, second: Embedded, tolerance: float = SAME_BATCH) -> bool:
        """Up to rounding, which is coarse in half precision, and on a GPU varies each time."""
        return alike(first, second, max(tolerance, self.rounding, rounding_of(first[0].dtype)))

    def holds_alone(self, probed: Embedded) -> bool:
        """A sample beside a copy of itself has no padding, which every full batch may share."""
        places = np.unique(np.linspace(0, len(probed[1]) - 1, ALONE).astype(int))
        pairs = [[position] * 2 for position in self._spread()[places].tolist()]
        try:
            embeddings, labels = join(self.embed(pairs, 3, 0))
        except Exception:  # a model may need its own batch size, and the second pass still runs
            return True
        wanted = probed[0][places.tolist()], probed[1][places]
        return self.alike(wanted, (embeddings[::2], labels[::2]), OTHER_BATCH)

    def confirms(self, batches: Batches, embedded: Sequence[Embedded]) -> bool:
        """Whether every sample gives the same again, under another seed and in another batch."""
        if not batches:
            return True
        positions, (embeddings, labels) = np.concatenate(batches), join(embedded)
        order = np.random.default_rng(0).permutation(len(positions))
        again = join(self.embed(self.in_batches(positions[order].tolist()), 4))
        return self.alike((embeddings[order.tolist()], labels[order]), again, OTHER_BATCH)

    def avoid_chance(self) -> None:
        """Take another way to the embeddings, after `confirms` has failed."""
        raise InputError(NOT_ITS_OWN)

    def doubts(self) -> Iterator[str]:
        """Signs that the samples to certify are not those that were trained on."""
        own = getattr(self.trained, "batch_sampler", None) is self.loader.batch_sampler
        if not own and (doubt := why_other_rows(self.loader, self.trained)):
            yield doubt

    def draw_twice(self) -> tuple[Embedded, Embedded]:
        """Under two seeds, and at two places of one worker's stream, for its own generator."""
        batches, workers = (
            self.in_batches(self._spread().tolist()),
            min(1, self.loader.num_workers),
        )
        first = self.embed(batches, 1, workers)
        return join(first), join(self.embed([*batches[:workers], *batches], 2, workers)[workers:])

    def labels(self) -> np.ndarray | None:
        """All labels, if there are few enough to read before training."""
        return None if self.size > MAX_LABELS_READ_EARLY else self.labels_of(self.batches(), None)

    def labels_of(self, batches: Batches, workers: int | None = 0) -> np.ndarray:
        with self.loaded(batches, workers=workers) as pairs:
            return np.concatenate([self._labels(batch, size) for size, batch in pairs])

    def transfer(self, batch: Any) -> Any:
        return move_batch(batch, self.device)

    def run(self, batch: Any) -> None:
        """Call the model on the batch."""
        if callable(self.adapter):
            calls = [call_with(self.model, self.adapter(batch)[0])]
        else:
            assert self._label_key is not None
            first = None if self.adapter is None else self.adapter[0]
            calls = calls_without_label(self.model, batch, self._label_key, first)
        for call in calls:
            try:
                self.model(*call.args, **call.kwargs)
                return
            except (TypeError, ValueError) as error:
                if call is not calls[-1]:
                    continue
                if isinstance(error, ValueError):
                    raise
                raise InputError(
                    f"The model's forward cannot take this batch ({error}). {NAME_THEM}"
                ) from error

    def loss_target(self, batch: Any) -> Any:
        """What the training loss takes as its target, where the training code is known."""
        return None

    @contextmanager
    def loaded(
        self, batches: Batches, seed: int = 0, workers: int | None = None, loader: Any = None
    ) -> Iterator[Iterator[tuple[int, Any]]]:
        own = self.loader if loader is None else loader
        workers = own.num_workers if workers is None else workers
        loader = DataLoader(
            own.dataset,
            batch_sampler=[list(batch) for batch in batches],
            collate_fn=own.collate_fn,
            num_workers=workers,
            worker_init_fn=own.worker_init_fn,
            multiprocessing_context=own.multiprocessing_context if workers else None,
        )
        with borrowed(self.model, self.device, seed):
            yield zip(map(len, batches), map(self.transfer, loader), strict=True)

    def _find_last_layer(self) -> str:
        if self.is_regression:
            return only_candidate(self.model, None)
        step = self.size // MAX_LABELS_READ_EARLY + 1
        labels = self.labels_of(self.in_batches(range(0, self.size, step)), None)
        require_classes(labels)
        return only_candidate(self.model, len(np.unique(labels)))

    def _spread(self) -> np.ndarray:
        return np.unique(np.linspace(0, self.size - 1, PROBE_SIZE).astype(int))

    def in_batches(self, indices: Sequence[int]) -> Batches:
        return [indices[i : i + self.batch_size] for i in range(0, len(indices), self.batch_size)]

    def _labels(self, batch: Any, size: int) -> np.ndarray:
        if callable(self.adapter):
            return self.as_labels(self.adapter(batch)[1])
        if self.adapter is not None:
            check_keys(batch, self.adapter)
            self._label_key = self.adapter[1]
        elif self._label_key is None:
            outputs = getattr(self.layer, "out_features", None)
            self._label_key = find_label_key(
                batch, size, outputs, lambda: self.loss_target(batch), self.as_labels
            )
        return self.as_labels(batch[self._label_key])

    def _embed_batch(self, batch: Any, size: int) -> Embedded:
        labels = self._labels(batch, size).copy()
        with capturing(self.model, self.layer) as seen:
            try:
                self.run(batch)
            except RuntimeError as error:
                if LENGTHS_OFF_THE_CPU not in str(error):
                    raise
                with LengthsOnHost():
                    self.run(batch)
        if not seen:
            raise InputError("The model never calls last_layer, so it has no input to certify.")
        embeddings = seen[0]
        if embeddings.ndim < 2 or embeddings.shape[:2].numel() != embeddings.numel():
            raise InputError(
                f"last_layer must take one vector a sample, not shape {tuple(embeddings.shape)}."
                + inner_hint(self.last_layer, self.layer)
            )
        if not len(embeddings) == len(labels) == size:
            raise InputError(
                f"{size} samples gave {len(embeddings)} embeddings and {len(labels)} labels, "
                "so their positions are lost. Pass a loader that gives one of each, as loader=."
            )
        # A copy, since a view such as a class token would keep a whole feature map alive.
        return embeddings.flatten(1).clone(), labels

    def _check_unused_parts(self) -> None:
        """Parts after the label are not passed on, which is wrong if `forward` would use them."""
        if not isinstance(self._label_key, int):
            return
        with self.loaded(self.batches()[:1]) as pairs:
            ((size, batch),) = pairs
            if isinstance(batch, Mapping) or len(batch) <= max(2, self._label_key + 1):
                return
            plain = self._embed_batch(batch, size)
            call = Call(tuple(part for key, part in enumerate(batch) if key != self._label_key), {})
            with suppress(Exception), capturing(self.model, self.layer) as seen:
                self.model(*call.args)
        if seen and not self.alike(plain, (seen[0].flatten(1), plain[1])):
            raise InputError(
                f"The model's forward may or may not want the parts after the label. {NAME_THEM}"
            )


def alike(first: Embedded, second: Embedded, tolerance: float) -> bool:
    if first[0].shape != second[0].shape or not np.array_equal(first[1], second[1]):
        return False
    tolerance *= first[0].nan_to_num().abs().max().item()
    return torch.allclose(first[0], second[0], rtol=0, atol=tolerance, equal_nan=True)


def join(parts: Sequence[Embedded]) -> Embedded:
    embeddings, labels = zip(*parts, strict=True)
    return torch.cat(embeddings), np.concatenate(labels)
