"""Any way of spreading the pairs gives the serial certificate."""

import joblib
import pytest
import torch

from drss_dl import Box, screen_samples
from tests.datasets import clusters


def assert_same_as_serial():
    terms = *clusters(4), 1, Box(0.9, 1.1)
    serial, spread = (
        screen_samples(*terms, multi_class="ovo", effort=0.1, n_jobs=n) for n in (1, 2)
    )
    assert serial.rate > screen_samples(*terms, multi_class="ovo", rule="sphere").rate + 0.1
    assert torch.equal(spread.removable, serial.removable)


@pytest.mark.slow
def test_two_processes():
    assert_same_as_serial()


@pytest.mark.slow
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
