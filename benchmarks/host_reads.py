"""How often the host must wait for the device: each such read would stall a GPU."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest.mock import patch
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from benchmarks.common import Setting, load_set, print_table
from drss_dl import Box, GroupShift, L2Ball, Screener, fit_svm, screen_samples
from drss_dl.screening.search.level_set.tilts import Tilts
from drss_dl.svm import rows

READS = {
    *("item", "tolist", "cpu", "numpy", "__bool__", "__int__", "__float__", "__index__"),
    *("nonzero", "unique", "equal", "allclose"),  # whose result's size or truth the host needs
    *("linalg_eigh", "linalg_eigvalsh", "linalg_cholesky", "linalg_solve"),  # which check errors
}


class Counter(TorchFunctionMode):
    """Counts calls into torch, and those that bring a value or a size back to the host.

    Whatever is computed from a copy on the host is already there, and is no further read.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.reads = 0
        self._on_host: WeakValueDictionary[int, Tensor] = WeakValueDictionary()

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = func.__name__
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        parts = indices if isinstance(indices, tuple) else [indices]
        masked = any(isinstance(i, Tensor) and (i.dtype == torch.bool or not i.ndim) for i in parts)
        self.calls += name != "__get__"
        given = [arg for arg in args if isinstance(arg, Tensor)]
        on_host = bool(given) and all(id(arg) in self._on_host for arg in given)
        self.reads += (name in READS or masked) and not on_host
        result = func(*args, **kwargs or {})
        if name == "cpu":
            result = result.clone()  # on the CPU it would be the very tensor that was read
        if name == "cpu" or (on_host and name != "to"):
            for part in result if isinstance(result, tuple) else [result]:
                if isinstance(part, Tensor):
                    self._on_host[id(part)] = part
        return result.clone() if on_host and name == "to" else result


def count(work: Callable[[], object]) -> tuple[int, int, int]:
    """Calls into torch, host reads, and iterations: Newton steps and steps of the tilt search."""
    with (
        patch.object(rows, "_cholesky", wraps=rows._cholesky) as newton_steps,
        patch.object(Tilts, "advance", autospec=True, side_effect=Tilts.advance) as searches,
        Counter() as counter,
    ):
        work()
    steps = newton_steps.call_count + sum(call.args[1] for call in searches.call_args_list)
    return counter.calls, counter.reads, steps


def run(setting: Setting) -> None:
    X, y = (torch.as_tensor(v, device=setting.device) for v in load_set("cifar", setting.data))
    draws = torch.rand(256, len(X), generator=torch.Generator().manual_seed(0))
    weights, classes = (0.9 + 0.2 * draws).to(X), GroupShift(y, [1, 0.1], [1, 10])
    works: dict[str, Callable[[], object]] = {
        "one solve": lambda: Screener(X, y, 10),
        "256 reweightings": lambda: fit_svm(X, y, 10, weights),
        "solve and sphere rule": lambda: screen_samples(X, y, 10, L2Ball(1.1), rule="sphere"),
        "solve and level-set rule": lambda: screen_samples(X, y, 10, L2Ball(1.1), progress=False),
        "every third row, Box(0.9, 1.1)": lambda: screen_samples(
            X[::3], y[::3], 10, Box(0.9, 1.1), progress=False
        ),
        "solve and rectangles": lambda: screen_samples(X, y, 10, classes, progress=False),
    }
    ten, labels = load_set("cifar10", setting.data)
    for count_of_classes in (2, 10):
        own = np.random.default_rng(0).permutation(np.flatnonzero(labels < count_of_classes))[
            :10_000
        ]
        terms = torch.as_tensor(ten[own], device=setting.device), labels[own], 10
        works[f"10,000 rows of {count_of_classes} classes, each × 0.5 to 2"] = partial(
            screen_samples, *terms, GroupShift(labels[own], 0.5, 2), multi_class="ovo", advice=False
        )
    counts = ((name, *count(work)) for name, work in works.items())
    print_table(
        ("work", "calls into torch", "iterations", "host reads", "reads an iteration"),
        ((name, f"{c:,}", f"{s:,}", f"{r:,}", f"{r / max(s, 1):.1f}") for name, c, r, s in counts),
    )
