"""Which loaders can be certified: those whose dataset's positions name the training samples."""

import warnings
from collections.abc import Callable, Sized
from copy import copy
from typing import Any

import numpy as np
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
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
    return loader


def why_other_rows(loader: DataLoader[Any], trained: Any) -> str:
    """How the samples to certify differ from the training set, as far as one can see."""
    if not isinstance(dataset := getattr(trained, "dataset", None), Sized):
        return ""
    (size, rows), (trained_size, trained_rows) = rows_under(loader.dataset), rows_under(dataset)
    if len(dataset) == len(rows) and is_reordered(loader.dataset, dataset):
        reordered = "loader= has the training set's length, but not its samples in their order."
    else:
        reordered = ""
    if size == trained_size and (others := len(np.setdiff1d(rows, trained_rows))):
        return (
            f"loader= has {others:,} samples that are not trained on, and they are certified too."
        )
    if size != trained_size and len(rows) != len(trained_rows) and not _draws(trained, len(rows)):
        return (
            f"loader= has {len(rows):,} samples, but the training set has {len(trained_rows):,}. "
            "The certificate is for those of loader=."
        )
    return reordered


def _draws(trained: Any, count: int) -> bool:
    """Whether its sampler lists just so many rows."""
    return len(getattr(getattr(trained, "sampler", None), "indices", ())) == count


def is_reordered(dataset: Any, trained: Any) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # the inputs are meant to differ
            check_same_samples(sample_marks(dataset), trained)
    except InputError:
        return True
    return False


def rows_under(dataset: Any) -> tuple[int, np.ndarray]:
    """The size of the dataset under any subsets, and the rows of it that they select."""
    rows = np.arange(len(dataset))
    while isinstance(dataset, Subset):
        rows, dataset = as_array(dataset.indices)[rows], dataset.dataset
        rows = rows % len(dataset)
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
