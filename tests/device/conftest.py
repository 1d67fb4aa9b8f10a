from contextlib import nullcontext
from typing import NamedTuple

import pytest
import torch

collect_ignore_glob = []
try:
    from tests.device.simulator import DEVICE, simulated
except ImportError:  # this torch has no backends written in Python
    collect_ignore_glob = ["test_*.py"]


class Place(NamedTuple):
    device: torch.device
    float64: bool
    seen: object  # the simulator's counts, or None on real hardware


@pytest.fixture(params=["float64", "no float64", pytest.param("cuda", marks=pytest.mark.cuda)])
def place(request):
    """Each test that takes this runs on both simulated devices, and on CUDA where there is one."""
    real, float64 = request.param == "cuda", request.param != "no float64"
    with nullcontext() if real else simulated(float64=float64) as seen:
        yield Place(torch.device("cuda", 0) if real else DEVICE, float64, seen)
