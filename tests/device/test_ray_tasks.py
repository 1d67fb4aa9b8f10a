"""What an encoder's tasks ask of Ray, which is a mock here."""

from types import SimpleNamespace

import pytest
import torch

from drss_dl import InputError
from drss_dl._support import parallel
from drss_dl.models.encoding import Pass, encode_samples


def asked_for(monkeypatch, device, gpus):
    asked = {}

    def remote(**options):
        asked.update(options)
        return lambda function: SimpleNamespace(remote=lambda job: job())

    def job_for(rows):
        return lambda tick: {"features": torch.tensor(rows)}

    resources = {"CPU": 2} | ({"GPU": gpus} if gpus else {})
    ray = SimpleNamespace(remote=remote, get=lambda own: own, cluster_resources=lambda: resources)
    monkeypatch.setattr(parallel, "_connected_ray", lambda: ray)
    work = Pass([b"a", b"b", b"c"], job_for, 1, "text", torch.device(device))
    assert encode_samples(work, None, "ray", False)[0]["features"].tolist() == [0, 1, 2]
    return asked["num_gpus"]


@pytest.mark.parametrize(("device", "expected"), [("cpu", 0), ("cuda", 1), ("cuda:0", 1)])
def test_a_task_asks_for_the_gpu_that_it_uses(monkeypatch, device, expected):
    assert asked_for(monkeypatch, device, gpus=2) == expected


@pytest.mark.parametrize(
    ("device", "gpus", "message"), [("cuda", 0, "has no GPU"), ("cuda:1", 2, "Ray chooses")]
)
def test_a_gpu_that_ray_cannot_give_is_refused(monkeypatch, device, gpus, message):
    with pytest.raises(InputError, match=message):
        asked_for(monkeypatch, device, gpus)
