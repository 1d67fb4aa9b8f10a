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
    groups = data.labels if data.groups is None else data.groups
    for kind, values in (("class", data.labels), ("group", groups)):
        if (chosen := named_numbers(cfg.get(f"{kind}_weight"))) is not None:
            names, places = encode_labels(values, kind)
            names = NumberedClasses.of(names, data.class_names if values is data.labels else ())
            weights = check_weights(data.weights, len(places), CPU).clone()
            weights[train] = class_weighted(chosen, names, places[train], weights[train], kind)
            data = replace(data, weights=weights.numpy())
    return data
