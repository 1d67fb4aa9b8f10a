"""Reading the input of a model's last layer for each sample, and leaving no trace."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from drss_dl.errors import InputError, unknown_name

Adapter = Callable[[Any], tuple[Any, Any]] | tuple[str, str]
Embedded = tuple[Tensor, np.ndarray]  # the embeddings and labels of some samples

PROBE_SIZE = 256
DEFAULT_BATCH_SIZE = 64


class _LastLayerReached(Exception):
    """Ends a forward pass that has done all that is needed."""


def find_layer(model: nn.Module, name: str) -> nn.Module:
    layers = dict(model.named_modules(remove_duplicate=False))
    if not name or name not in layers:
        raise unknown_name("last_layer", name, [key for key in reversed(layers) if key])
    return layers[name]


def check_loader(loader: Any) -> DataLoader[Any]:
    """Refuse a loader whose samples have no positions."""
    if not isinstance(loader, DataLoader):
        raise InputError(
            f"Screening needs one DataLoader, not a {type(loader).__name__}. "
            "Pass the samples to certify as loader=DataLoader(dataset)."
        )
    if isinstance(loader.dataset, IterableDataset) or not isinstance(loader.dataset, Sized):
        raise InputError(
            "A certificate names samples by position, which an IterableDataset or a dataset "
            "with no length cannot give. Pass a map-style one as loader=DataLoader(dataset)."
        )
    if loader.batch_sampler is None:
        raise InputError(
            "With batch_size=None, the dataset's items may be whole batches, so their positions "
            "do not name samples. Pass a loader with a batch size as loader=."
        )
    if not len(loader.dataset):
        raise InputError("The dataset is empty.")
    return loader


class Embedder:
    """Embeds a loader's dataset in its own order, whatever the loader's sampler does."""

    def __init__(
        self,
        model: nn.Module,
        loader: DataLoader[Any],
        last_layer: str,
        adapter: Adapter | None = None,
    ) -> None:
        self.model, self.loader, self.adapter = model, check_loader(loader), adapter
        self.layer = find_layer(model, last_layer)
        self.size = len(loader.dataset)  # type: ignore[arg-type]
        self.batch_size = loader.batch_size or DEFAULT_BATCH_SIZE
        self.device = next(model.parameters(), torch.empty(0, device="cpu")).device

    def batches(self) -> list[Sequence[int]]:
        return self._in_batches(range(self.size))

    def embed(self, batches: Sequence[Sequence[int]], seed: int = 0) -> list[Embedded]:
        loader = DataLoader(
            self.loader.dataset,
            batch_sampler=[list(batch) for batch in batches],
            collate_fn=self.loader.collate_fn,
            num_workers=self.loader.num_workers,
            worker_init_fn=self.loader.worker_init_fn,
            multiprocessing_context=self.loader.multiprocessing_context,
        )
        with _borrowed(self.model, self.device, seed):
            pairs = zip(batches, loader, strict=True)
            return [self._embed_batch(batch, len(indices)) for indices, batch in pairs]

    def check_repeatable(self) -> None:
        """Embed some samples twice, under different seeds, and refuse if the results differ."""
        probe = np.unique(np.linspace(0, self.size - 1, PROBE_SIZE).astype(int)).tolist()
        batches = self._in_batches(probe)
        (first, labels), (second, labels_again) = (join(self.embed(batches, s)) for s in (1, 2))
        tolerance = 1e-5 * first.nan_to_num().abs().max().item()
        alike = torch.allclose(first, second, rtol=0, atol=tolerance, equal_nan=True)
        if not alike or not np.array_equal(labels, labels_again):
            raise InputError(
                "The same samples gave different embeddings or labels twice in a row, so random "
                "augmentation is at work, and a certificate would hold for one draw only. Pass a "
                "clean loader, over the same samples in the same order, as loader=."
            )

    def transfer(self, batch: Any) -> Any:
        return apply_to_collection(batch, Tensor, Tensor.to, self.device)

    def run(self, batch: Any, inputs: Any) -> None:
        if isinstance(inputs, tuple):
            self.model(*inputs)
        else:
            self.model(inputs)

    def _in_batches(self, indices: Sequence[int]) -> list[Sequence[int]]:
        return [indices[i : i + self.batch_size] for i in range(0, len(indices), self.batch_size)]

    def _embed_batch(self, batch: Any, size: int) -> Embedded:
        batch = self.transfer(batch)
        inputs, labels = self._split(batch)
        seen: list[Tensor] = []

        def capture(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            seen.append((*args, *kwargs.values())[0])
            raise _LastLayerReached

        hook = self.layer.register_forward_pre_hook(capture, with_kwargs=True)
        with hook, suppress(_LastLayerReached):
            self.run(batch, inputs)
        if not seen:
            raise InputError("The model never calls last_layer, so it has no input to certify.")
        embeddings = seen[0]
        if embeddings.ndim < 2 or embeddings.shape[:2].numel() != embeddings.numel():
            raise InputError(
                f"last_layer must take one vector a sample, not shape {tuple(embeddings.shape)}."
            )
        if isinstance(labels, Tensor):
            labels = (labels.double() if labels.is_floating_point() else labels).cpu()
        if not len(embeddings) == len(labels) == size:
            raise InputError(
                f"{size} samples gave {len(embeddings)} embeddings and {len(labels)} labels, "
                "so their positions are lost. Pass a loader that gives one of each, as loader=."
            )
        # A copy, since a view such as a class token would keep a whole feature map alive.
        return embeddings.flatten(1).clone(), np.asarray(labels)

    def _split(self, batch: Any) -> tuple[Any, Any]:
        if callable(self.adapter):
            return self.adapter(batch)
        if self.adapter is not None:
            if not isinstance(batch, Mapping) or len(self.adapter) != 2:
                raise InputError("adapter must be a function, or two keys of a dict batch.")
            for key in self.adapter:
                if key not in batch:
                    raise unknown_name("key of the batch", key, batch)
            return batch[self.adapter[0]], batch[self.adapter[1]]
        if isinstance(batch, tuple | list) and len(batch) >= 2:
            return batch[0], batch[1]
        raise InputError(
            f"A batch is a {type(batch).__name__}, not (inputs, labels). Name its two keys, as "
            "adapter=('image', 'label'), or pass a function from a batch to (inputs, labels)."
        )


def join(parts: Sequence[Embedded]) -> Embedded:
    embeddings, labels = zip(*parts, strict=True)
    return torch.cat(embeddings), np.concatenate(labels)


@contextmanager
def _borrowed(model: nn.Module, device: torch.device, seed: int) -> Iterator[None]:
    """Run in eval mode, unmixed precision and under `seed`, then put everything back."""
    modes = [(module, module.training) for module in model.modules()]
    python_state, numpy_state = random.getstate(), np.random.get_state()
    on_cuda = [device] if device.type == "cuda" else []
    try:
        with (
            torch.random.fork_rng(devices=on_cuda),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
        ):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            model.eval()
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        for module, training in modes:
            module.training = training
