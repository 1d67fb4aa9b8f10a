import json

import pytest

from drss_dl import InputError, load_certificate
from tests.app.runs import run, script


def test_the_offline_default(tmp_path):
    result = script("train", tmp_path, "cache_dir=cache")
    assert result.returncode == 0, result.stderr
    (folder,) = (tmp_path / "outputs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["test_accuracy"] > 0.9
    assert summary["screening_rate"] > 0.7
    assert (
        summary["n_removable"] == load_certificate(folder / "certificate.safetensors").n_removable
    )
    assert "last layer only" in result.stdout
    assert str(folder) in result.stdout


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("lam=0", "lam must be a finite number above 0"),
        ("S=-1", "S must be a finite number at least 0"),
        ("rule=bset", "Did you mean 'best'"),
        ("head.epochs=0.5", "head.epochs must be a whole number"),
        ("device=abacus", "device=abacus cannot be used"),
        ("dataset.classes=[3]", "two classes"),
        ("dataset=cifar10_airplane_auto dataset.classes=[cat,dgo]", "Did you mean 'dog'"),
        ("dataset=cifar10_airplane_auto backbone.name=resnet5", "Did you mean 'resnet50'"),
        ("dataset=cifar10_airplane_auto backbone.weights=none.pth", "none.pth is not a file"),
    ],
)
def test_bad_settings_fail_before_any_work(overrides, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(tmp_path, *overrides.split())
    assert not list(tmp_path.rglob("*.safetensors"))


@pytest.mark.parametrize(("setting", "message"), [("lamb=3", "'lamb'"), ("lam=0", "above 0")])
def test_the_command_shows_one_error_and_no_traceback(setting, message, tmp_path):
    result = script("train", tmp_path, setting)
    assert result.returncode == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr
