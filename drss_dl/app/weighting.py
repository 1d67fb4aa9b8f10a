"""From the weights that were read to the nominal ones."""

from dataclasses import replace

from omegaconf import DictConfig

from drss_dl._support.inputs import (
    CPU,
    NumberedClasses,
    check_weights,
    class_weighted,
    encode_labels,
)
from drss_dl.app.overrides import named_numbers
from drss_dl.sources.dataset import Dataset


def weighted(data: Dataset, cfg: DictConfig) -> Dataset:
    """The balance is that of the training split."""
    data, train = replace(data, read_weights=data.weights), data.split.train
    if (chosen := cfg.get("class_weight")) is None:
        return data
    classes, targets = encode_labels(data.labels, "labels")
    classes = NumberedClasses.of(classes, data.class_names)
    weights = check_weights(data.weights, len(targets), CPU).clone()
    weights[train] = class_weighted(named_numbers(chosen), classes, targets[train], weights[train])
    return replace(data, weights=weights.numpy())
