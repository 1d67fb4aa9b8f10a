"""The timings of `make gpu`, in a small form."""

import pytest
import torch

from benchmarks import gpu
from tests.device.simulator import DEVICE, simulated

SMALL = gpu.Sizes(60, 30, 20, 2, 36, 3, 0.01, 2, 16, "shufflenet_v2_x0_5")


def test_every_work_gives_on_the_device_what_it_gives_on_the_cpu(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "GROWTH", 1)
    with simulated() as seen:
        assert gpu.run(DEVICE, SMALL, 3600) == []
    table = capsys.readouterr().out
    assert (table.count("| within "), table.count("| rates ")) == (5, 4)
    assert seen.ops > 0


def test_a_disagreement_is_named_and_the_time_allowed_is_kept(monkeypatch, capsys):
    work = gpu.Work("odd", 7, lambda n, device: lambda: float(device == DEVICE))
    monkeypatch.setattr(gpu, "works", lambda *_: [work])
    assert gpu.run(DEVICE, SMALL, 3600) == ["odd"]
    assert "| 70 |" in capsys.readouterr().out
    assert gpu.run(DEVICE, SMALL, 0) == []
    assert "not run" in capsys.readouterr().out


def test_without_cuda_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="needs a CUDA device"):
        gpu.main(["--check"])
