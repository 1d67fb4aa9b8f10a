"""Any way of spreading the pairs gives the serial certificate."""

import threading

import joblib
import pytest
import torch

from drss_dl import Box, GroupShift, screen_samples
from drss_dl.screening import problems
from tests.datasets import clusters


def assert_same_as_serial():
    terms = *clusters(4), 1, Box(0.9, 1.1)
    serial, spread = (
        screen_samples(*terms, multi_class="ovo", effort=0.1, n_jobs=n) for n in (1, 2)
    )
    assert serial.rate > screen_samples(*terms, multi_class="ovo", rule="sphere").rate + 0.1
    assert torch.equal(spread.removable, serial.removable)


def test_large_pairs_share_the_threads_that_torch_may_use(monkeypatch):
    (X, y), search, threads = clusters(4), problems._search, set()

    def watched(*terms):
        threads.add(threading.current_thread())
        return search(*terms)

    def removable(**options):
        shift = GroupShift(y, 0.8, 1.25)
        return screen_samples(X, y, 1, shift, multi_class="ovo", **options).removable

    monkeypatch.setattr(problems, "_search", watched)
    monkeypatch.setattr(problems, "THREADED_SIZE", 0)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        serial = removable(n_jobs=1)
        assert threads == {threading.current_thread()}
        assert torch.equal(removable(), serial)
        assert len(threads) > 1
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


@pytest.mark.thorough
def test_two_processes():
    assert_same_as_serial()


@pytest.mark.thorough
def test_a_local_ray_instance(local_ray):
    from ray.util.joblib import register_ray

    register_ray()
    local_ray.init(
        address="local", num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1"
    )
    try:
        with joblib.parallel_config(backend="ray"):
            assert_same_as_serial()
    finally:
        local_ray.shutdown()
