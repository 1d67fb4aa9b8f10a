"""`Run` in Python: what a change may and may not do to a run."""

import shutil

import numpy as np
import pandas as pd
import pytest

from drss_dl import InputError, Run, fit_svm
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
