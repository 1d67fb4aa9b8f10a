"""The wheel, as someone who never opened the repository gets it."""

import os
import subprocess
import sys
import zipfile

import pytest

from drss_dl.app import cli
from tests.datasets import ROOT


def test_the_wheel_runs_from_an_empty_folder(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    (tmp_path / "empty").mkdir()
    program = "from drss_dl.app import cli; print(cli.__file__); cli.main()"
    output = subprocess.check_output(
        [sys.executable, "-c", program, "train", "cache_dir=cache", "rule=sphere", "head.epochs=2"],
        cwd=tmp_path / "empty",
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert output.startswith(str(tmp_path / "site"))
    assert len(list(tmp_path.glob("empty/outputs/*/report.html"))) == 1


@pytest.mark.parametrize("command", [None, *cli.COMMANDS])
def test_help_shows_how_to_start(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["drss-dl", *filter(None, [command]), "--help"])
    with pytest.raises(SystemExit) as exit_:
        cli.main()
    assert exit_.value.code == 0
    assert f"drss-dl {command or 'train'}" in capsys.readouterr().out
