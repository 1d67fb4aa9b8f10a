"""Turning off torch's reduced precision for a moment, and restoring the switches as they were."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn

from drss_dl._support.errors import unknown_name

PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16}


@contextmanager
def no_autocast(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in filter(torch.amp.is_autocast_available, {"cpu", device.type}):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _Switches:
    """They belong to the process, so the last thread to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._restoring = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            _turn_off_older_switches(self._restoring)
            _turn_off_newer_switches(self._restoring)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restoring.close()


_TF32_OFF = _Switches()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32, whose errors would depend on the batch and the hardware."""
    with no_autocast(device), _TF32_OFF:
        yield


@contextmanager
def without_mixed_precision(model: nn.Module) -> Iterator[None]:
    """Accelerate wraps `forward` in an autocast of its own, which no outer one can turn off."""
    with ExitStack() as stack:
        for own in map(vars, model.modules()):
            if "_original_forward" in own and "forward" in own:
                stack.callback(own.update, forward=own["forward"])
                own["forward"] = own["_original_forward"]
        yield


def _turn_off_older_switches(stack: ExitStack) -> None:
    """Setting one of these pins the newer ones for good, so only their users get them set."""
    backends: Any = torch.backends
    in_use = not hasattr(backends, "fp32_precision")  # before torch 2.9
    with suppress(RuntimeError):  # torch refuses to read them where they disagree with the newer
        if (matmul := torch.get_float32_matmul_precision()) != "highest":
            in_use = in_use or backends.fp32_precision == backends.cudnn.fp32_precision == "none"
            if on_cpu := getattr(backends.mkldnn, "matmul", None):  # `allow_tf32` leaves it alone
                stack.callback(setattr, on_cpu, "fp32_precision", on_cpu.fp32_precision)
            stack.callback(torch.set_float32_matmul_precision, matmul)
            torch.set_float32_matmul_precision("highest")
        if in_use and backends.cudnn.allow_tf32:
            stack.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False


def _turn_off_newer_switches(stack: ExitStack) -> None:
    """From the top down. One that follows its parent is never set, and so goes on following."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    leaves = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    for switch in (backends, cudnn, *leaves):
        if switch.fp32_precision != "ieee":
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = "ieee"


def rounding_of(dtype: object) -> float:
    """By how much, relative to the largest, another order of summation may change an embedding."""
    halves = {"float16": torch.float16, "bfloat16": torch.bfloat16}
    half = halves.get(str(dtype).removeprefix("torch."))
    return 0.0 if half is None else 8 * torch.finfo(half).eps


def precision_named(name: str) -> torch.dtype:
    if name not in PRECISIONS:
        raise unknown_name("backbone.precision", name, PRECISIONS)
    return PRECISIONS[name]


def compact(embeddings: torch.Tensor) -> torch.Tensor:
    """In float32, if that loses nothing."""
    if embeddings.is_floating_point() and embeddings.itemsize <= 4:
        return embeddings.float()
    embeddings = embeddings.double()
    return embeddings.float() if (embeddings.float() == embeddings).all() else embeddings


def in_least_type(embeddings: torch.Tensor) -> torch.Tensor:
    """For a file: in float16 or float32, if that loses nothing. `compact` undoes it."""
    embeddings = compact(embeddings)
    return embeddings.half() if (embeddings.half() == embeddings).all() else embeddings
