import itertools
import os
import threading
from pathlib import Path

import pytest

from drss_dl import CorruptFileError, InputError
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import MANIFEST
from tests.runs.commands import contents

OLD, NEW = {"a": "old a", "sub/b": "old b"}, {"a": "new a", "other/c": "new c"}


class Died(BaseException):
    pass


def publish(path, files, identity="first", **options):
    with RunFolder(path).publish(identity, **options) as stage:
        for name, text in files.items():
            (stage / name).parent.mkdir(exist_ok=True)
            (stage / name).write_text(text)


def read(path):
    places = {name: RunFolder(path).locate(name) for name in OLD | NEW}
    return {name: place.read_text() for name, place in places.items() if place.exists()}


def refuse(*args, **kwargs):
    raise OSError("This file system has no links.")


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.thorough
def test_death_at_any_change_of_a_name_leaves_one_whole_run(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(os, "symlink", refuse)
        monkeypatch.setattr(os, "link", refuse)
    outcomes = []
    for fatal in itertools.count():
        publish(place := tmp_path / str(fatal), OLD)
        with monkeypatch.context() as patch:
            calls = itertools.count()
            for name in ("replace", "rename", "unlink", "rmdir"):

                def mortal(*args, real=getattr(os, name), calls=calls, fatal=fatal, **kwargs):  # noqa: B008
                    if next(calls) >= fatal:
                        raise Died
                    return real(*args, **kwargs)

                patch.setattr(os, name, mortal)
            try:
                publish(place, NEW, "second")
                break
            except Died:
                outcomes.append(read(place))
        publish(place, {"z": "last"}, "third")
        history = [read(run.path) for run in RunFolder(place).earlier()]
        assert history == ([NEW, OLD] if outcomes[-1] == NEW else [OLD])
    assert outcomes == [OLD] * outcomes.count(OLD) + [NEW] * outcomes.count(NEW)
    assert outcomes[0] != outcomes[-1]


def test_the_users_files_stay_or_stop_the_run(tmp_path):
    publish(tmp_path, OLD)
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "a").write_text("also mine now")
    before = contents(tmp_path)
    for files, inputs, message in [
        ({"notes": ""}, [], "not written by"),
        ({"a": ""}, [], "changed since"),
        ({"z": ""}, [tmp_path / "sub" / "b"], "is an input"),
    ]:
        with pytest.raises(InputError, match=message):
            publish(tmp_path, files, inputs=inputs)
        assert contents(tmp_path) == before
    publish(tmp_path, {"z": ""})
    assert read(tmp_path) == {"a": "also mine now"}
    assert read(tmp_path / "previous" / "1") == {"sub/b": "old b"}


def test_a_draft_is_replaced_but_another_run_is_archived(tmp_path):
    for identity in ("one fit", "one fit", "another"):
        publish(tmp_path, OLD, identity, over_draft=True)
    assert len(RunFolder(tmp_path).earlier()) == 1


def test_writers_take_turns(tmp_path):
    writers = [threading.Thread(target=publish, args=(tmp_path, {"a": str(n)})) for n in range(4)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    runs = [RunFolder(tmp_path), *RunFolder(tmp_path).earlier()]
    assert sorted(read(run.path)["a"] for run in runs) == list("0123")


def test_all_is_on_the_disk_before_the_switch(tmp_path, monkeypatch):
    synced, replace = set(), os.replace

    def check(source, target):
        if Path(target).name == "current":
            staged = list((Path(target).parent / "new").rglob("*"))
            assert {path.stat().st_ino for path in staged} <= synced
            checked.extend(staged)
        replace(source, target)

    checked = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(os, "replace", check)
    publish(tmp_path, NEW)
    assert checked


@pytest.mark.parametrize(
    "text", ["", "{", "[]", '{"version": 1, "identity": "", "files": {"../x": ""}}']
)
def test_a_damaged_manifest(tmp_path, text):
    publish(tmp_path, OLD)
    (tmp_path / MANIFEST).write_text(text)
    with pytest.raises(CorruptFileError, match="damaged"):
        publish(tmp_path, NEW)
