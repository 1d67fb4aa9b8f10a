"""The wheel, as someone who never opened the repository gets it."""

import os
import subprocess
import sys
import zipfile

import pytest

from drss_dl.app import cli
from tests.app.runs import some_photos, some_questions
from tests.datasets import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def train_from(site, folder, *settings):
    program = "from drss_dl.app import cli; print(cli.__file__); cli.main()"
    output = subprocess.check_output(
        [sys.executable, "-c", program, "train", "cache_dir=cache", "rule=sphere", *settings],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert output.startswith(str(site))
    assert len(list(folder.glob("outputs/*/report.html"))) == 1


@pytest.mark.thorough
def test_the_wheel_runs_from_an_empty_folder(site, tmp_path):
    train_from(site, tmp_path, "head.epochs=2")


@pytest.mark.hub
def test_the_wheel_takes_texts(site, tmp_path):
    train_from(
        site, tmp_path, "dataset=text", f"dataset.path={some_questions(tmp_path / 'q.csv', 3)}"
    )


@pytest.mark.hub
def test_the_wheel_takes_images_through_a_hub_model(site, tmp_path, unpacked):
    photos = some_photos(unpacked, tmp_path / "photos", 6)
    settings = f"dataset.root={photos}", "backbone.name=facebook/dinov2-small", "head.dim=null"
    train_from(site, tmp_path, "dataset=image_folder", *settings)


@pytest.mark.parametrize("command", [None, *cli.COMMANDS])
def test_help_shows_how_to_start(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["drss-dl", *filter(None, [command]), "--help"])
    with pytest.raises(SystemExit) as exit_:
        cli.main()
    assert exit_.value.code == 0
    assert f"drss-dl {command or 'train'}" in capsys.readouterr().out
