"""What the commands do to a folder that already holds a run, or a user's files."""

import os
import shutil
from contextlib import suppress

import pytest

from drss_dl import CorruptFileError, load_kept_set
from drss_dl._support.storage import digest_tensors
from drss_dl.keeping.kept_samples import FORMAT
from tests.app.runs import read_csv, write_images
from tests.datasets import ROOT
from tests.runs.commands import command, contents, succeed, table, training

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

IN_PLACE = "refit", "kept=run", "output_dir=run"


@pytest.fixture
def place(tmp_path):
    table(tmp_path / "a.csv")
    table(tmp_path / "b.csv", 60, seed=2)
    succeed(tmp_path, *training())
    return tmp_path


def names(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".drss-dl")}


def test_a_refused_command_changes_nothing(place):
    shutil.copy(place / "a.csv", place / "run" / "predictions.csv")
    (place / "error.txt").write_text("notes")
    (place / "run" / "archive.safetensors").unlink()
    before = contents(place), names(place)
    for arguments, message in [
        (training("typo.csv"), "no table file"),
        ((*training("typo.csv"), "output_dir=elsewhere"), "no table file"),
        (training("run/samples.csv"), "is an input"),
        ((*IN_PLACE, "predict=b.csv"), "not written by"),
        ((*IN_PLACE, "lam=1e6"), "guard"),
        (("export", "kept=run", "to=a.csv"), "never overwrites"),
        (("export", "kept=run", "to=new/small.csv", "source=b.csv"), "has changed"),
    ]:
        code, output = command(place, *arguments)
        assert (code, message in output) == (1, True), output
        assert (contents(place), names(place)) == before


def test_a_folder_holds_only_what_is_true_of_its_model(place):
    trained = names(place / "run")
    succeed(place, *IN_PLACE, "predict=b.csv")
    assert names(place / "run") == trained | {
        "previous",
        "predictions.csv",
        "refit.log",
        ".hydra-refit",
    }
    succeed(place, *IN_PLACE, "lam=9")
    assert names(place / "run") == trained - {"report.html", "train.log", ".hydra"} | {
        "previous",
        "refit.log",
        ".hydra-refit",
    }
    succeed(place, "export", "kept=run", "to=small.csv")
    assert names(place / "run" / "previous" / "1") == trained


def test_a_batch_is_taken_once_unless_told(place):
    succeed(place, *(update := ("update", "kept=run", "add=b.csv")))
    assert "already taken" in command(place, *update)[1]
    succeed(place, *update, "allow_repeat=true")
    assert load_kept_set(place / "run" / "kept.safetensors").n_total == 320


def test_export_uses_the_kept_set_that_is_named(place):
    named = shutil.copy(place / "run" / "kept.safetensors", place / "run" / "half.safetensors")
    succeed(place, *training("b.csv"))
    succeed(place, "export", "kept=run/half.safetensors", "to=small.csv")
    assert len(read_csv(place / "small.csv")) == len(load_kept_set(named)) == 100


def test_export_never_writes_below_a_linked_class(tmp_path):
    settings = write_images(tmp_path / "images")
    (tmp_path / "images" / "dark").rename(tmp_path / "store")
    (tmp_path / "images" / "dark").symlink_to(tmp_path / "store")
    quick = "head.dim=null", "rule=sphere", "cache_dir=cache", "output_dir=run"
    succeed(tmp_path, "train", *settings, *quick)
    assert "inside the source" in command(tmp_path, "export", "kept=run", "to=store/a/b")[1]
    assert not (tmp_path / "store" / "a").exists()


def test_damage_anywhere_in_a_file_is_named_as_such(place):
    whole, path = (place / "run" / "kept.safetensors").read_bytes(), place / "damaged"
    fields = FORMAT.read(place / "run" / "kept.safetensors")
    for spot in range(0, len(whole), 97):
        path.write_bytes(whole[:spot])
        with pytest.raises(CorruptFileError):
            load_kept_set(path)
        path.write_bytes(whole[:spot] + bytes([whole[spot] ^ 2]) + whole[spot + 1 :])
        with suppress(CorruptFileError):  # or else the bit meant nothing, as in a true boolean
            tensors, others = FORMAT.read(path)
            assert (digest_tensors(tensors), others) == (digest_tensors(fields[0]), fields[1])
    (place / "run" / "roster.safetensors").write_bytes(whole[:99])
    assert "damaged" in command(place, "export", "kept=run", "to=small.csv")[1]
    shutil.copytree(ROOT / "tests/compatibility/v3/run", place / "old")
    for text in ("{", '{"source": {"path": 1}}'):
        (place / "old" / "summary.json").write_text(text)
        assert "damaged" in command(place, "export", "kept=old", "to=small.csv")[1]
