import os
import subprocess
import sys
from functools import cache

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, Phase, settings

from drss_dl import InputError
from drss_dl.models.hub import HubModel
from tests.datasets import SHARED

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", 20)),
    phases=list(Phase) if "EXAMPLES" in os.environ else [Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# Ray then keeps to the loopback address. It reads this on import, which Hydra may cause.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@cache
def hub_answers():
    try:
        HubModel("sentence-transformers/all-MiniLM-L6-v2")
    except InputError:
        return False
    return True


def pytest_addoption(parser):
    parser.addoption(
        "--thorough", action="store_true", help="run the longest tests too, as CI does"
    )


def pytest_itemcollected(item):
    if any(map(item.get_closest_marker, ("shared", "hub", "thorough"))):
        item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and not item.config.getoption("thorough"):
        pytest.skip("needs --thorough")
    if item.get_closest_marker("shared") and not SHARED.is_dir():
        pytest.skip("needs ../shared/data")
    if item.get_closest_marker("hub") and not (SHARED.is_dir() and hub_answers()):
        pytest.skip("needs the hub, and ../shared/data")
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs CUDA")


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """The shared images and weights, unpacked once for all workers."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "unpacked"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            subprocess.run([sys.executable, SHARED / "unpack.py", folder], check=True)
    return folder


@pytest.fixture
def local_ray(tmp_path_factory, monkeypatch):
    """Ray on the loopback address, which calls no other machine."""
    ray = pytest.importorskip("ray")
    # All tests share one home, since a process writes Ray's access token there only once.
    (home := tmp_path_factory.getbasetemp() / "ray-home").mkdir(exist_ok=True)
    # Without this file, Ray asks the clouds' metadata addresses where it runs, even with no stats.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_worker_niceness", "0")  # or the other tests would starve its workers
    return ray
