import subprocess
import sys

import pytest


@pytest.mark.slow
def test_screening_tensors_imports_neither_lightning_nor_hydra():
    program = (
        "import sys, drss_dl;"
        "drss_dl.screen_samples([[0], [1], [5]], [0, 1, 1], 1, drss_dl.L2Ball(0.1));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "pytorch_lightning", "hydra", "torchvision"} & set(loaded)
