"""What a user's own data gets with no settings."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits, load_wine

from drss_dl import GroupShift, L2Ball, load_certificate, load_kept_set, load_model, refit
from drss_dl.app.hydra_job import plain
from drss_dl.app.overrides import quoted_if_needed
from drss_dl.rows.copies import first_copies, first_equal_rows
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.settings import Settings
from drss_dl.samples.splits import USUAL_SHARES, Split, split_by_class
from drss_dl.screening.strength import folds
from tests.app import runs
from tests.app.runs import read_csv, write_images, write_table
from tests.datasets import blobs
from tests.runs.commands import succeed

config, run = (partial(own, plain=False) for own in (runs.config, runs.run))


def own_table(path, X, y):
    write_table(path, X, label=y)
    return "dataset=table", f"dataset.path={path}"


@pytest.mark.parametrize("kind", ["table", "embeddings", "image_folder", "text"])
def test_own_data_gets_pairs_a_class_shift_and_a_chosen_lam(tmp_path, kind):
    cfg = config(tmp_path, f"dataset={kind}")
    assert (cfg.lam, cfg.multi_class, Settings.of(plain(cfg), tmp_path).S) == ("auto", "ovo", 1)
    assert "only" in cfg.shift


@pytest.mark.parametrize("kind", ["digits", "cifar10", "cifar10_airplane_auto"])
def test_the_built_in_sets_keep_the_papers(tmp_path, kind):
    cfg = config(tmp_path, f"dataset={kind}")
    assert (cfg.lam, cfg.multi_class, cfg.dataset.split) == (10, "ovr", [6, 2, 2])
    assert "radius" in cfg.shift


def test_feature_screening_keeps_the_papers(tmp_path):
    X, y = blobs(60)
    summary = run(tmp_path, *own_table(tmp_path / "t.csv", X, y), "screen=features")
    certificate = load_certificate(tmp_path / "out/certificate.safetensors")
    assert (summary["lam"], type(certificate.shift), summary["S"]) == (10, L2Ball, 1.1)
    certificate.verify(X, y)


@pytest.mark.parametrize("load", [load_wine, pytest.param(load_digits, marks=pytest.mark.thorough)])
def test_a_public_table_with_only_its_path(tmp_path, load):
    summary = run(tmp_path, *own_table(tmp_path / "t.csv", *load(return_X_y=True)))
    assert summary["screening_rate"] >= 0.4
    assert summary["accuracy"] >= 0.95
    kept = load_kept_set(tmp_path / "out/kept.safetensors")
    assert type(kept.shift) is GroupShift
    assert refit(kept, class_factors={0: 2, 1: 0.5}).assurance == "certified"


def test_the_units_of_columns_do_not_matter_and_those_of_a_matrix_do(tmp_path):
    X, y = blobs(80)
    units, models = np.r_[1000, np.ones(X.shape[1] - 1)], []
    for rows in (X, X * units):
        run(tmp_path, *own_table(tmp_path / "t.csv", rows, y), "rule=sphere")
        models.append(load_model(tmp_path / "out/model.safetensors"))
    torch.testing.assert_close(models[0].coef, models[1].coef, atol=1e-5, rtol=0)
    np.save(tmp_path / "t.npy", np.c_[X * units, y])
    np.savez(tmp_path / "t.npz", X=X * units, y=y)
    for file in (
        [f"dataset.path={tmp_path}/t.npy", "dataset.label=-1"],
        [f"dataset.path={tmp_path}/t.npz"],
    ):
        run(tmp_path, "dataset=table", *file, "rule=sphere", "lam=1")
        load_certificate(tmp_path / "out/certificate.safetensors").verify(X * units, y)


@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 2)), min_size=2, max_size=90))
def test_copies_stay_together_and_most_samples_train(samples):
    keys, labels = np.array(samples).T
    copies = first_copies(keys.tolist())
    split = split_by_class(labels, USUAL_SHARES, 0, copies, at_least=True)
    assert sum(len(set(keys[part])) for part in split) == len(set(keys))
    assert len(split.train) >= 0.8 * len(keys)
    assert set(labels[split.train]) == set(labels)
    assert all(map(np.array_equal, Split.of(split.places), split))
    for rest, held in folds(labels, 5, 0, copies):
        assert set(keys[rest]).isdisjoint(keys[held])
        assert len(rest) + len(held) == len(keys)


def test_equal_rows_are_copies_unless_chance_explains_them():
    random = np.random.default_rng(0)
    X, answers = random.normal(size=(50, 8)).repeat(2, 0), random.integers(0, 2, (100, 3))
    for rows in (X, StoredRows.of(X)):
        assert first_equal_rows(rows).tolist() == np.arange(0, 100, 2).repeat(2).tolist()
    assert first_equal_rows(answers).tolist() == list(range(100))


def test_repeated_rows_with_random_labels_are_not_scored_as_learnt(tmp_path):
    X, y = np.random.default_rng(0).normal(size=(60, 80)).repeat(4, 0), np.arange(240) // 4 % 2
    summary = run(tmp_path, *own_table(tmp_path / "t.csv", X, y), "rule=sphere")
    assert max(summary["accuracy"], summary["probe_accuracy"]) < 0.7


def test_copied_images_fall_on_one_side_and_the_folder_still_serves_as_the_archive(tmp_path):
    settings = write_images(tmp_path / "photos", count=10)
    for path in list(tmp_path.glob("photos/*/*.png")):
        path.with_stem(f"{path.stem} copy").write_bytes(path.read_bytes())
    run(tmp_path, *settings, "head.dim=null", "rule=sphere", "S=0.01")
    sides = {row["id"]: row["split"] for row in read_csv(tmp_path / "out/samples.csv")}
    assert all(side == sides[name.replace(" copy", "")] for name, side in sides.items())
    assert list(sides.values()).count("train") == 32
    kept = load_kept_set(tmp_path / "out/kept.safetensors")
    assert refit(kept, lam=1e4, archive=tmp_path / "photos").n_fetched > 0


def test_with_few_held_out_the_folds_choose_lam_and_calibrate(tmp_path, caplog):
    caplog.set_level("INFO")
    X, y = blobs(4300, separation=0.8)
    settings = own_table(tmp_path / "t.csv", X[:300], y[:300])
    run(tmp_path, *settings, "dataset.split=[98,1,1]", "dataset.scale=false", "rule=sphere")
    assert "by 5-fold cross-validation" in caplog.text
    model = load_model(tmp_path / "out/model.safetensors")
    sure, right = model.predict_proba(X[300:]).max(1), model.predict(X[300:]) == y[300:]
    assert abs(sure.mean() - right.mean()) < 0.05


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("output_dir=2025_01", "output_dir='2025_01'"),
        ("kept=true", "kept='true'"),
        ("archive=[1.10,x]", "archive=['1.10',x]"),
        ("dataset.path=1e5,2", "dataset.path='1e5','2'"),
        ("dataset.sheet=1.10", "dataset.sheet='1.10'"),
        *((word, word) for word in ("dataset.label=-1", "archive=null", "lam=1e3", "to=a b")),
    ],
)
def test_paths_and_names_stay_as_they_were_typed(word, quoted):
    assert quoted_if_needed(word) == quoted


def test_a_run_is_written_to_a_folder_that_looks_like_a_number(tmp_path):
    X, y = blobs(40)
    write_table(tmp_path / "1.50", X, label=y)
    succeed(
        tmp_path, "train", "dataset=table", "dataset.path=1.50", "effort=0", "output_dir=2025_01"
    )
    succeed(tmp_path, "export", "kept=2025_01", "to=1_0")
    assert (tmp_path / "1_0").is_file()
