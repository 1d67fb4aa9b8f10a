import json
import shutil

import numpy as np
import pytest

from drss_dl import Box, GroupShift, InputError, L1Ball, Screener, load_certificate, screen_samples
from tests.app.runs import read_csv, run, script, write_images, write_table
from tests.datasets import blobs, three_blobs


@pytest.mark.slow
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
        ("shift=box shift.low=2", "above its high"),
        ("shift=group shift.only=[9]", "Unknown group 9"),
        ("dataset=table", "Set dataset.path="),
        ("screen=features", "for dataset=table"),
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
@pytest.mark.slow
def test_the_command_shows_one_error_and_no_traceback(setting, message, tmp_path):
    result = script("train", tmp_path, setting)
    assert result.returncode == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("shift=l1_ball", L1Ball(1).describe()),
        ("shift=box S=0.25 loss=squared_hinge", Box(0.75, 1.25).describe()),
        ("shift=group", "each class counts 0.5 to 2"),
        ("shift=group shift.only=[8] shift.low=0.1 shift.high=10", "class '8' counts 0.1 to 10"),
    ],
)
def test_each_shift_with_the_audit(overrides, words, tmp_path):
    summary = run(tmp_path, *overrides.split(), "audit=true", "effort=0.2")
    assert words in summary["shift"]
    assert summary["audit"]["violations"] == 0
    assert 0 < summary["screening_rate"] <= summary["audit"]["ceiling"]


def test_a_folder_of_three_classes(tmp_path):
    folder = write_images(tmp_path / "images", ["red", "green", "blue"])
    summary = run(tmp_path, *folder, "S=0.1", "lam=1")
    assert (summary["n_train"], summary["test_accuracy"]) == (36, 1)
    rows = read_csv(tmp_path / "out" / "samples.csv")
    gone = [tmp_path / "images" / row["id"] for row in rows if row["removable"] == "True"]
    assert summary["bytes_saved"] == sum(path.stat().st_size for path in gone) > 0
    assert all(row["id"].startswith(row["label"]) for row in rows)


def test_a_damaged_image_is_named(tmp_path):
    folder = write_images(tmp_path / "images")
    shutil.copy(__file__, tmp_path / "images" / "dark" / "broken.JPG")
    with pytest.raises(InputError, match=r"dark/broken\.JPG"):
        run(tmp_path, *folder)


def test_a_table_is_certified_whole_with_its_weights_and_groups(tmp_path):
    (X, y), weights, sites = three_blobs(), np.linspace(1, 2, 90), np.arange(90) % 2
    table = write_table(tmp_path / "data.csv", X, w=weights, site=sites, label=y)
    options = "dataset.weight=w", "dataset.group=site", "shift=group", "S=0.1", "rule=sphere"
    summary = run(tmp_path, *table, *options)
    expected = screen_samples(X, y, 10, GroupShift(sites, 1 / 1.1, 1.1), weights, rule="sphere")
    assert expected.rate > 0
    rows = read_csv(tmp_path / "out" / "samples.csv")
    assert [row["removable"] == "True" for row in rows] == expected.removable.tolist()
    assert summary["test_accuracy"] is None


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_split_table_keeps_the_users_row_numbers(kernel, tmp_path):
    X, y = blobs(100, separation=3)
    table = write_table(tmp_path / "data.csv", X, label=y)
    summary = run(tmp_path, *table, "dataset.split=[6,2,2]", "S=0.1", f"kernel.name={kernel}")
    rows = read_csv(tmp_path / "out" / "samples.csv")
    assert {(row["keep"], row["removable"], row["margin"]) for row in rows[60:]} == {
        ("True", "False", "")
    }
    rows = [row for row in rows if row["split"] == "train"]
    ids = [int(row["id"]) for row in rows]
    assert (len(ids), max(ids) > 90, summary["test_accuracy"] > 0.9) == (60, True, True)
    assert [int(row["label"]) for row in rows] == y[ids].tolist()
    assert [int(row["line"]) - 2 for row in rows] == ids


def test_a_tables_features(tmp_path):
    X, y = blobs(100, 6)
    table = write_table(tmp_path / "data.csv", X, label=y)
    summary = run(tmp_path, *table, "screen=features", "lam=80", "S=0.1")
    rows = read_csv(tmp_path / "out" / "features.csv")
    assert [row["feature"] for row in rows if row["removable"] == "False"] == ["x0"]
    assert summary["n_removable"] == 5
    assert "x0" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.shared
def test_resnet50_on_real_images(unpacked, tmp_path):
    for name in ("airplane", "automobile"):
        (tmp_path / "train" / name).mkdir(parents=True)
        for path in sorted((unpacked / "cifar10" / "train" / name).iterdir())[:120]:
            shutil.copy(path, tmp_path / "train" / name)
    cifar = "dataset=cifar10_airplane_auto", f"dataset.root={tmp_path}", "head.epochs=40"
    summary = run(tmp_path, *cifar, f"backbone.weights={unpacked}/resnet50.pth")
    assert summary["test_accuracy"] > 0.8
    assert summary["screening_rate"] > 0.5


def test_it_says_when_no_shift_is_small_enough(tmp_path, capsys):
    X, y = blobs()
    summary = run(tmp_path, *write_table(tmp_path / "table.csv", X, label=y), "lam=1e6")
    assert summary["n_outside_margin"] == 0
    assert "even with no shift" in capsys.readouterr().out


@pytest.mark.parametrize(
    "setting",
    ["head.dim=999999999", "dataset.image_size=99999", "backbone.batch_size=99999", "n_jobs=9999"],
)
def test_a_setting_that_sizes_an_allocation_has_a_limit(tmp_path, setting):
    with pytest.raises(InputError, match="limit"):
        run(tmp_path, setting)


def test_a_run_says_that_its_time_ran_out(tmp_path, capsys):
    X, y = blobs(200)
    settings = *write_table(tmp_path / "a.csv", X, label=y), "shift=box", "report.scales=[0.5]"
    limited = run(tmp_path, *settings, "time_limit=0")
    assert limited["timed_out"]
    assert "time limit" in capsys.readouterr().out
    whole = run(tmp_path, *settings, "time_limit=1e6")
    assert not whole["timed_out"]
    assert "time limit" not in capsys.readouterr().out
    assert limited["screening_rate"] < whole["screening_rate"]


def test_the_plot_may_take_the_work_of_the_runs_own_certificate(tmp_path, monkeypatch):
    (X, y), given = blobs(200), []
    monkeypatch.setattr(
        "drss_dl.runs.report.page.scaled_rates", lambda *terms: given.append(terms[-1]) or {}
    )
    run(tmp_path, *write_table(tmp_path / "a.csv", X, label=y), "shift=box", "lam=1")
    (screener := Screener(X, y, 1)).certify(
        load_certificate(tmp_path / "out/certificate.safetensors").shift
    )
    assert given == [pytest.approx(screener.latest_work, rel=0.5)]


@pytest.mark.parametrize(("width", "warned"), [(3, False), (100, True)])
def test_regions_on_wide_rows_are_warned_of(width, warned, tmp_path, caplog):
    X, y = blobs(80, width)
    run(tmp_path, *write_table(tmp_path / "a.csv", X, label=y), "shift=regions", "rule=sphere")
    assert ("regions often certify little" in caplog.text) == warned
