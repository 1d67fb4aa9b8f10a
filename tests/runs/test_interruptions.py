"""Whenever a command dies, readers see the old run or the new one, and a rerun puts all right."""

import itertools
import os
import shutil
import sys

import pytest

from drss_dl import load_certificate
from tests.app.runs import write_images
from tests.runs.commands import (
    KILLED,
    command,
    disk_full_from,
    killed_before_rename,
    meaning,
    succeed,
    table,
    training,
)

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

COMMANDS = {
    "train": training("b.csv", "lam=5"),
    "refit": ("refit", "kept=run", "lam=9", "output_dir=run"),
    "update": ("update", "kept=run", "add=b.csv", "forget=ids.txt", "output_dir=run"),
    "update by the guard": ("update", "kept=run", "forget=ids.txt", "output_dir=run"),
    "export": ("export", "kept=run", "to=fewer"),
}


def visible(state):
    return {k: v for k, v in state.items() if not k.startswith(("run/previous/", ".export-"))}


@pytest.mark.parametrize(("fault", "stride"), [(killed_before_rename, 1), (disk_full_from, 5)])
@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.thorough
def test_a_rerun_ends_as_an_undisturbed_run(tmp_path, name, fault, stride):
    place, start = tmp_path / "place", tmp_path / "start"
    place.mkdir()
    table(place / "a.csv")
    table(place / "b.csv", 60, seed=2)
    if name == "export":
        images = write_images(place / "images")
        quick = "head.dim=null", "rule=sphere", "S=0.05", f"cache_dir={tmp_path}/cache"
        succeed(place, "train", *images, *quick, "output_dir=run")
        stride *= 2 if fault is disk_full_from else 1
    else:
        succeed(place, *training("a.csv", f"keep.archive={'guard' not in name}"))
        (place / "ids.txt").write_text("3\n14\n")
    shutil.copytree(place, start)
    old = meaning(place)
    succeed(place, *COMMANDS[name])
    new = meaning(place)
    assert visible(old) != visible(new)
    for number in itertools.count(0, stride):
        shutil.rmtree(place)
        shutil.copytree(start, place)
        code, output = command(place, *COMMANDS[name], before=fault(number))
        if code == 0:
            break
        assert code == KILLED if fault is killed_before_rename else "No space left" in output
        assert visible(meaning(place)) in (visible(old), visible(new)), number
        succeed(place, *COMMANDS[name])
        assert meaning(place) == new, number
        assert not any(path.is_symlink() for path in place.rglob("*"))
    assert number > 0


def test_the_switch_where_no_link_to_a_folder_can_be_replaced(tmp_path):
    def refuse(event, args):  # as Windows does
        if event == "os.rename" and os.path.isdir(args[1]):  # noqa: PTH112
            raise PermissionError(13, "Access is denied")

    table(tmp_path / "a.csv")
    succeed(tmp_path, *training())
    code, output = command(
        tmp_path, *training("a.csv", "lam=5"), before=lambda: sys.addaudithook(refuse)
    )
    assert code == 0, output
    assert load_certificate(tmp_path / "run/certificate.safetensors").lam == 5
    assert load_certificate(tmp_path / "run/previous/1/certificate.safetensors").lam == 10
