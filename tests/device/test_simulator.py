"""Faults planted on purpose, to show that the simulated device refuses them."""

import pytest
import torch

from drss_dl import fit_svm
from drss_dl.svm import task
from tests.datasets import blobs
from tests.device.simulator import DEVICE, simulated

FAULTS = {
    "adding a CPU tensor": lambda x: x + torch.ones(3),
    "indexing a CPU tensor": lambda x: torch.ones(3)[x > 0],
    "reading it as an array": lambda x: x.numpy(),
    "a CPU generator": lambda x: torch.rand(3, device=DEVICE, generator=torch.Generator()),
    "a product of integers": lambda x: x.long()[None] @ x.long()[:, None],
    "float64": lambda x: x.double(),
    "moving and widening at once": lambda x: x.to("cpu", torch.float64),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_refuses_what_the_cpu_allows(fault):
    with simulated(float64=False), pytest.raises((RuntimeError, TypeError), match=r"sim|cuda|cpu"):
        FAULTS[fault](torch.ones(3).to(DEVICE))


def test_it_finds_a_tensor_that_the_solver_leaves_behind(monkeypatch):
    X, y = blobs()
    monkeypatch.setattr(task, "with_intercept", lambda X: torch.cat([X, torch.ones(80, 1)], dim=1))
    assert fit_svm(X, y).gap < 1e-9
    with simulated(), pytest.raises(RuntimeError, match="same device"):
        fit_svm(torch.tensor(X).to(DEVICE), y)


def test_it_counts_reads():
    with simulated() as seen:
        values = torch.arange(3.0).to(DEVICE)
        (values + 1).sum().item()
        values[values > 0].tolist()
    assert (seen.reads, seen.uploads) == (3, 1)
