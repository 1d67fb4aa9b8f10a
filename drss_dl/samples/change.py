"""All that an update or a refit can ask for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drss_dl.samples.samples import Samples


class Change(NamedTuple):
    add: Samples | None = None  # with their embeddings
    relabel: Mapping[str, Any] = {}  # by id, as are the next two
    forget: Sequence[str] = ()
    weights: Mapping[str, float] | np.ndarray | None = None  # or by position, with NaN for none
    class_factors: Mapping[Any, float] | None = None  # None leaves this, and the next two
    group_factors: Mapping[Any, float] | None = None
    lam: float | None = None
    allow_repeat: bool = False
