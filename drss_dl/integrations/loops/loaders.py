"""Which loaders can be certified: those whose dataset's positions name the training samples."""

import warnings
from collections.abc import Callable, Iterable, Sequence, Sized
from copy import copy
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Subset,
    WeightedRandomSampler,
)

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import as_array
from drss_dl.screening.provenance import check_same_samples, sample_marks


def check_loader(loader: Any) -> DataLoader[Any]:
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
    _check_sampler(samplers_of(loader)[-1], len(loader.dataset))
    return loader


def listed_draws(drawn: Any) -> np.ndarray:
    """The positions in a list of positions, or of batches."""
    parts = drawn.cpu() if isinstance(drawn, Tensor) else drawn
    return np.array([int(index) for part in parts for index in np.ravel(as_array(part))])


def samplers_of(loader: Any) -> list[Any]:
    """Its batch sampler, and each one that this wraps, as Lightning and accelerate do."""
    chain = [getattr(loader, "batch_sampler", None)]
    while True:
        outer = chain[-1]
        holder = outer.dataset if isinstance(outer, DistributedSampler) else outer
        wrapped = (getattr(holder, name, None) for name in ("batch_sampler", "sampler", "_sampler"))
        inner = next((one for one in wrapped if isinstance(one, Iterable)), None)
        if inner is None or any(inner is seen for seen in chain):
            return chain
        chain.append(inner)


def _check_sampler(sampler: Any, size: int) -> None:
    """Rows that the sampler never draws are not training samples, and must not hold the SVM up."""
    drawn = getattr(sampler, "indices", sampler)
    if isinstance(sampler, WeightedRandomSampler):
        count = int(sampler.weights.count_nonzero())
    elif isinstance(drawn, Sequence | np.ndarray | Tensor):
        count = len(np.unique(listed_draws(drawn)))
    else:
        if (
            isinstance(sampler, Sized)
            and not isinstance(sampler, RandomSampler | DistributedSampler)
            and not hasattr(sampler, "batch_size")
            and len(sampler) < size
        ):
            warnings.warn(
                f"{type(sampler).__name__} is shorter than its dataset, all of which is certified. "
                "If it holds rows out, pass the training rows as loader=DataLoader(Subset(...)).",
                stacklevel=2,
            )
        return
    if count < size:
        raise InputError(
            f"The sampler draws only {count:,} of the dataset's {size:,} samples, and the held-out "
            "ones would be certified as training samples. Pass the training rows alone, as "
            "loader=DataLoader(Subset(dataset, indices), batch_size=64)."
        )


def why_other_rows(loader: DataLoader[Any], trained: Any) -> str:
    """How the samples to certify differ from those that training draws, as far as one can see."""
    if not isinstance(dataset := getattr(trained, "dataset", None), Sized):
        return ""
    (size, rows), (trained_size, trained_rows) = _rows_of(loader), _rows_of(trained)
    if size == trained_size and (others := len(np.setdiff1d(rows, trained_rows))):
        return (
            f"loader= has {others:,} samples that are not trained on, and they are certified too."
        )
    if size != trained_size and len(rows) != len(trained_rows):
        return (
            f"loader= has {len(rows):,} samples, but {len(trained_rows):,} are trained on. "
            "The certificate is for those of loader=."
        )
    if len(dataset) == len(rows):
        try:
            with warnings.catch_warnings(action="ignore"):  # the inputs are meant to differ
                check_same_samples(sample_marks(loader.dataset), dataset)
        except InputError:
            return "loader= has the training set's length, but not its samples in their order."
    return ""


def _rows_of(loader: Any) -> tuple[int, np.ndarray]:
    """The size of the dataset under any subsets, and the rows of it that the loader draws."""
    dataset, sampler = loader.dataset, samplers_of(loader)[-1]
    drawn, rows = getattr(sampler, "indices", sampler), np.arange(len(loader.dataset))
    if isinstance(sampler, WeightedRandomSampler):
        rows = np.flatnonzero(as_array(sampler.weights))
    elif isinstance(drawn, Sequence | np.ndarray | Tensor):
        rows = np.unique(listed_draws(drawn))
    while isinstance(dataset, Subset):
        rows, dataset = as_array(dataset.indices)[rows], dataset.dataset
    return len(dataset), rows


def with_transform(
    loader: DataLoader[Any], transform: Callable[..., Any] | None
) -> DataLoader[Any]:
    """The same samples and sampler, over a shallow copy of the dataset that has this transform."""
    if transform is None:
        return loader
    loader = check_loader(loader)
    batches = {"batch_sampler": loader.batch_sampler}
    shared = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
    options: dict[str, Any] = batches | {name: getattr(loader, name) for name in shared}
    clean = DataLoader(_transformed(loader.dataset, transform), **options)
    vars(clean)["batch_size"] = loader.batch_size  # which only says how many to embed at once
    return clean


def _transformed(dataset: Any, transform: Callable[..., Any]) -> Any:
    if hasattr(dataset, "with_transform"):  # as in the library datasets
        return dataset.with_transform(transform)
    own = copy(dataset)
    if hasattr(own, "transform"):
        own.transform = transform
    elif isinstance(own, ConcatDataset):
        own.datasets = [_transformed(part, transform) for part in own.datasets]
    elif hasattr(own, "dataset"):
        own.dataset = _transformed(own.dataset, transform)
    else:
        raise InputError(
            f"transform= replaces a dataset's attribute `transform`, which {type(own).__name__} "
            "lacks. Pass the same samples without augmentation as loader=."
        )
    return own
