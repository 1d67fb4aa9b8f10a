"""`Run` in Python: what a change may and may not do to a run."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from drss_dl import InputError, Run, audit, fit_svm
from tests.datasets import blobs
from tests.oracle import beta_of
from tests.runs.commands import contents
from tests.runs.test_living_run import FEATURES, people

QUICK = {"lam": 5, "S": 0.1, "effort": 0.2, "report": {"scales": []}, "progress": False}


def trained(folder, table=None, dataset=(), **settings):
    table = people(0, 200) if table is None else table
    own = {"weight": "weight", "scale": False, **dict(dataset)}
    return Run.train(table, folder, dataset=own, **QUICK | settings)


def assert_fits(model, table, weights=None):
    fresh = fit_svm(table[FEATURES].values, table.label, 5, weights, multi_class="ovo")
    np.testing.assert_allclose(beta_of(model), beta_of(fresh), atol=1e-4)


def test_it_trains_predicts_and_exports_from_memory(tmp_path):
    run, table = trained(tmp_path / "run"), people(0, 200)
    assert_fits(run.model, table)
    assert f"{run.certificate.n_removable} of 200" in str(run)
    found = run.predict(table.drop(columns="label")).to_pandas()
    assert found.id.tolist() == table.id.tolist()
    assert (found.prediction == table.label).mean() > 0.9
    assert pd.read_csv(run.export(tmp_path / "fewer.csv")).id.tolist() == list(run.kept.ids)


def test_a_setting_that_is_mistyped_is_named(tmp_path):
    with pytest.raises(InputError, match=r"keep\.share"):
        trained(tmp_path, keep={"shar": 0.5})


def test_another_runs_archive_is_refused(tmp_path):
    run, table = trained(tmp_path / "a"), people(0, 200)
    trained(tmp_path / "b", table.assign(x0=table.x1, x1=table.x0))
    shutil.copy(tmp_path / "b/archive.safetensors", tmp_path / "a")
    before = contents(run.folder)
    with pytest.raises(InputError, match="archive is not the certified data"):
        run.update(people(200, 20))
    assert contents(run.folder) == before


def test_a_batch_counts_once_in_any_order(tmp_path):
    batch = people(200, 20).drop(columns="id")
    run = trained(tmp_path, people(0, 200).drop(columns="id")).update(batch)
    for again in (batch[::-1], batch[:15]):
        with pytest.raises(InputError, match="already taken"):
            run.update(again)


def test_a_batch_is_split_as_the_training_data_was(tmp_path):
    run = trained(tmp_path, dataset={"split": [8, 1, 1]}).update(people(200, 100))
    assert (run.summary["n_train"], run.summary["n_scored"]) == (240, 30)


def test_a_batch_that_comes_while_the_archive_is_away_is_not_lost(tmp_path):
    run, table = trained(tmp_path / "run", keep={"share": 0.6}), people(0, 200)
    cold = (run.folder / "archive.safetensors").rename(tmp_path / "cold")
    run.update(first := people(200, 40))
    run = run.update(second := people(300, 10), archive=cold)
    whole = pd.concat([table, first, second])
    run.certificate.verify(whole[FEATURES].values, whole.label)


def test_a_refit_in_the_runs_folder_lasts_and_any_other_writes_nothing(tmp_path):
    run, table = trained(tmp_path), people(0, 200)
    before = contents(tmp_path)
    run.refit({"ant": 3})
    assert contents(tmp_path) == before
    run.refit({"ant": 3}, weights={table.id[1]: 0}, output_dir=tmp_path)
    table = pd.concat([table, batch := people(200, 20)])
    weights = np.where(table.label == "ant", 3, table.id != "person-1-x")
    assert_fits(run.update(batch).model, table, weights)


def test_a_refit_of_a_table_keeps_its_probabilities(tmp_path):
    run, table = trained(tmp_path), people(0, 200)
    before, after = (
        own.predict_proba(table[FEATURES])[:, 0].mean()
        for own in (run.model, run.refit({"ant": 9}))
    )
    assert after > before + 0.02


def test_an_older_object_cannot_undo_a_forgetting(tmp_path):
    run = trained(tmp_path)
    run.update(forget=["person-7-x"])
    later = run.update(people(200, 20))
    assert later.summary["n_train"] == 219
    with pytest.raises(InputError, match="has been forgotten"):
        later.update(people(0, 200)[7:8])
    assert not any(b"person-7-x" in own for own in contents(tmp_path).values())


def test_an_archive_that_comes_back_leaves_no_forgotten_row_behind(tmp_path):
    run, table = trained(tmp_path / "run"), people(0, 200)
    gone = table[run.certificate.removable.numpy()].iloc[0]
    cold = (run.folder / "archive.safetensors").rename(tmp_path / "cold")
    run.update(forget=[gone.id])
    cold.rename(run.folder / "archive.safetensors")
    run.update(people(200, 20))
    row = gone[FEATURES].to_numpy("f").tobytes()
    assert not any(row in own for own in contents(run.folder).values())
    with pytest.raises(InputError, match="has been forgotten"):
        run.update(pd.DataFrame([gone]).assign(id="another"))


@pytest.mark.parametrize("names", [(False, True), ("01", "02")])
def test_labels_in_memory_stay_as_they_are(tmp_path, names):
    table = people(0, 100).assign(label=names * 50)
    run = trained(tmp_path / "run", table)
    people(100, 20).assign(label=names * 10).to_csv(tmp_path / "more.csv", index=False)
    assert run.update(tmp_path / "more.csv").predict(table)["prediction"][0].as_py() == names[0]
    assert Run.open(run.folder).model.classes == names


def test_without_an_archive_a_run_keeps_headroom_and_is_certified_again(tmp_path):
    run = trained(tmp_path, people(0, 1000), {"split": [8, 1, 1]}, keep={"archive": False})
    assert 800 - run.certificate.n_removable < len(run.kept) < 600
    table, fixed = pd.concat([people(0, 1000), people(1000, 200)]), run.kept.ids[0]
    table.loc[table.id == fixed, "label"] = "bee"
    run = run.update(table[1000:], {fixed: "bee"}, forget=[gone := run.kept.ids[1]])
    listed = pd.read_csv(tmp_path / "samples.csv").query("split == 'train'")
    own = table.set_index("id").loc[listed.id]
    assert gone not in own.index
    assert run.certificate.removable.tolist() == listed.removable.tolist()
    assert audit(run.certificate, own[FEATURES].values, own.label).violations == 0
    assert 0.8 < run.summary["least_test_accuracy"] <= run.summary["test_accuracy"]
    assert run.refit({"ant": 1.1}).assurance == "certified"


def test_a_lapse_names_a_shift_and_a_share_that_would_have_done(tmp_path):
    def grown(folder, size, share):
        keep = {"archive": False, "share": share}
        return trained(folder, people(0, 1000), keep=keep, S=size).update(people(1000, 400))

    run = grown(tmp_path / "a", 1, 0.31)
    assert (run.certificate, run.model.assurance) == (None, "checked")
    assert re.search(r"it can if each class counts 0\.\d+ to 1\.\d+", str(run))
    share = float(re.search(r"keep\.share=([\d.]+)", str(run))[1])
    assert share < 0.7
    assert grown(tmp_path / "b", 1, share).certificate is not None


def test_wide_rows_are_said_to_have_no_guard(tmp_path):
    X, y = blobs(60, 40, separation=4)
    run = Run.train((X, y), tmp_path, keep={"archive": False}, **QUICK)
    assert "NO GUARD" in str(run)
    assert len(run.kept) == 60 - run.certificate.n_removable < 60


def test_never_depended_is_said_only_where_it_is_proven(tmp_path):
    run = trained(tmp_path)
    first, second = people(0, 200).id[run.certificate.removable.numpy()][:2]
    assert "never depended" in str(run.update(forget=[first]))
    run.refit({"ant": 50}, output_dir=tmp_path)
    assert "never depended" not in str(run.update(forget=[second]))


def test_the_source_may_be_replaced_by_its_export(tmp_path):
    people(0, 200).to_csv(source := tmp_path / "data.csv", index=False)
    run = trained(tmp_path / "run", source)
    run.export(tmp_path / "fewer.csv").replace(source)
    gone, *others = run.kept.ids
    copy = run.update(forget=[gone]).export(tmp_path / "again.csv")
    assert {*pd.read_csv(copy).id} <= {*others}
    assert len(pd.read_csv(copy)) > len(others) / 2


def test_the_line_on_space_counts_the_whole_folder(tmp_path):
    run = trained(tmp_path)
    assert run.summary["bytes_run"] == pytest.approx(
        sum(map(len, contents(tmp_path).values())), 0.05
    )


def test_a_balanced_model_is_judged_by_its_classes(tmp_path):
    random, y = np.random.default_rng(0), np.arange(600) % 15 == 0
    X = random.normal(size=(600, 2)) + y[:, None]
    run = Run.train((X, y), tmp_path, class_weight="balanced", **QUICK)
    assert run.summary["accuracy"] < run.summary["majority_accuracy"]
    assert "no better" not in str(run)
