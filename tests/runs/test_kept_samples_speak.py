"""Suspect labels, explanations, ranked classes and unfamiliar inputs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import make_circles

from drss_dl import InputError, Run
from tests.runs.commands import command, contents, succeed

QUICK = {"lam": 5, "S": 0.1, "effort": 0.2, "report": {"scales": []}, "progress": False}
TOPICS = np.array(["billing", "login", "refund", "other"])


def tickets(first=0, count=240, classes=3, distance=7, wrong=()):
    random = np.random.default_rng(first)
    kinds = np.arange(count) % classes
    table = pd.DataFrame(random.normal(size=(count, 4)) + distance * np.eye(4)[kinds])
    kinds[list(wrong)] = (kinds[list(wrong)] + 1) % classes
    ids = [f"T{first + row}" for row in range(count)]
    return table.add_prefix("x").assign(id=ids, label=TOPICS[kinds])


def prices(first=0, count=240, wrong=()):
    table = tickets(first, count, distance=0)
    price = 300 + 40 * table.x0 + 8 * np.random.default_rng(1).uniform(-1, 1, count)
    price[list(wrong)] += 500
    return table.assign(label=price, group=np.where(table.x3 > 0, "north", "south"))


def trained(folder, table, **settings):
    if table.label.dtype == float:
        settings = {"loss": "epsilon_insensitive", "dataset": {"group": "group"}} | settings
    return Run.train(table, folder, **QUICK | settings)


def listed(run):
    return run.suspects().to_pandas()


def labels_of(run):
    return pd.read_csv(run.folder / "samples.csv", index_col="id").label


WRONG = [3, 50, 77, 110, 148, 201]
NAMES = {f"T{row}" for row in WRONG}


def test_wrong_labels_are_found_in_every_split(tmp_path):
    table = tickets(wrong=WRONG).assign(
        split=np.repeat(["train", "validation", "test"], [120, 60, 60])
    )
    run = trained(tmp_path, table)
    found = listed(run)
    assert list(found) == ["id", "label", "suggested", "probability"]
    assert set(found.id) == NAMES
    assert (found.suggested.values == tickets().set_index("id").label[found.id].values).all()
    assert found.probability.is_monotonic_decreasing
    assert found.probability.between(0.5, 1).all()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "suspects.csv"), found)
    assert "6 labels may be wrong" in str(run)
    assert f"or rather {found.suggested[0]}?" in (tmp_path / "report.html").read_text("utf-8")


def test_a_sample_does_not_vouch_for_itself_or_its_copy(tmp_path):
    """With more columns than rows, any model that has seen a label agrees with it."""
    random, y = np.random.default_rng(0), np.arange(60) % 2
    X = random.normal(size=(60, 2500)) + 0.6 * y[:, None]
    y[:3] = 1 - y[:3]
    X, y = np.vstack([X, X[:3]]), np.append(y, y[:3])
    run = trained(tmp_path, pd.DataFrame(X).add_prefix("x").assign(label=y), rule="sphere")
    assert set(listed(run).id) == {"0", "1", "2", "60", "61", "62"}


def test_a_kernels_suspects_follow_its_curve(tmp_path):
    X, y = make_circles(200, noise=0.05, factor=0.3, random_state=0)
    y[:4] = 1 - y[:4]
    run = Run.train((X, y), tmp_path, kernel={"name": "rbf"}, **QUICK)
    assert set(listed(run).id) == {"0", "1", "2", "3"}


def test_a_head_cannot_hide_the_labels_that_it_has_learnt(tmp_path):
    random, y = np.random.default_rng(0), np.arange(120) % 2
    X = random.normal(size=(120, 300)) + y[:, None]
    y[:4] = 1 - y[:4]
    data, head = {"X": X, "label": y}, {"epochs": 40, "lr": 0.05}
    run = Run.train(
        data, tmp_path / "run", kind="embeddings", head=head, cache_dir=tmp_path / "cache", **QUICK
    )
    assert set(listed(run).id) == {"0", "1", "2", "3"}
    assert "head has seen the labels" in (run.folder / "report.html").read_text("utf-8")
    run = run.update(({"X": X[4:6] + 0.01, "label": np.array([1, 1])}), {"0": 0}, ["1"])
    assert set(listed(run).id) == {"2", "3", "120"}


def test_a_regressions_outliers(tmp_path):
    run = trained(tmp_path / "run", prices(wrong=WRONG), keep={"archive": False, "share": 1})
    found = listed(run).set_index("id")
    assert set(found.index) == NAMES
    assert found.probability.isna().all()
    np.testing.assert_allclose(
        found.suggested, prices().set_index("id").label[found.index], atol=15
    )
    found[:2].round(1).to_csv(tmp_path / "fixes.csv")
    run = run.update(prices(240, 10, wrong=[4]), tmp_path / "fixes.csv")
    assert set(listed(run).id) == {*found.index[2:], "T244"}


@pytest.mark.parametrize("way", ["rows are deleted", "labels are rewritten", "no label column"])
def test_the_list_goes_into_relabel(tmp_path, way):
    run, path = trained(tmp_path, tickets(wrong=WRONG)), tmp_path / "suspects.csv"
    found, expected = pd.read_csv(path), labels_of(run)
    expected[found.id[:4]] = found.suggested[:4].values
    edited = {
        "rows are deleted": found[:4],
        "labels are rewritten": found.assign(label=expected[found.id].values),
        "no label column": found[:4].drop(columns="label"),
    }[way]
    edited.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig")  # as Excel does
    saved, run = path.read_bytes(), run.update(relabel=path)
    assert labels_of(run).equals(expected)
    assert run.summary["update"]["n_relabelled"] == 4
    assert set(listed(run).id) == set(found.id[4:])
    assert (tmp_path / "previous/1/suspects.csv").read_bytes() == saved
    assert labels_of(run.update(relabel=edited)).equals(expected)


def test_a_list_that_nobody_has_been_through_is_refused(tmp_path):
    run = trained(tmp_path, tickets(wrong=WRONG))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="as the run wrote it"):
        run.update(relabel=tmp_path / "suspects.csv")
    assert contents(tmp_path) == before
    assert not len(listed(run.update(relabel=run.suspects())))


def test_a_list_that_leaves_the_meaning_in_doubt_is_refused(tmp_path):
    run = trained(tmp_path, tickets(wrong=WRONG))
    found = listed(run).set_index("id", drop=False).loc[["T3", "T50"]].reset_index(drop=True)
    with pytest.raises(InputError, match="whatever 'ok' says"):
        run.update(relabel=found.assign(ok=["yes", "no"]))
    with pytest.raises(InputError, match="write it under suggested"):
        run.update(relabel=found.assign(label=["refund", found.label[1]]))
    third = found.assign(suggested=["refund", found.suggested[1]])
    assert labels_of(run.update(relabel=third).update(relabel=third))["T3"] == "refund"
    with pytest.raises(InputError, match="out of date"):
        run.update(relabel=found)


def test_a_list_may_have_a_title_and_capitals(tmp_path):
    run = trained(tmp_path / "run", tickets(wrong=WRONG))
    (path := tmp_path / "fixes.csv").write_text("Checked\n\nID,Label,Suggested\nT3,login,billing\n")
    assert labels_of(run.update(relabel=path))["T3"] == "billing"


def test_forgetting_does_not_delete_a_review(tmp_path):
    run, path = trained(tmp_path, tickets(wrong=WRONG)), tmp_path / "suspects.csv"
    pd.read_csv(path)[:2].to_csv(path)
    with pytest.raises(InputError, match="has been edited"):
        run.update(forget=["T7"])
    assert run.update(relabel=path, forget=["T7"]).summary["update"]["n_relabelled"] == 2


def test_the_list_follows_updates_without_an_archive(tmp_path):
    run = trained(tmp_path, tickets(wrong=WRONG), keep={"archive": False, "share": 0.8})
    later = run.update(tickets(240, 12, wrong=[5]), {"T3": "billing"}, ["T50"])
    assert set(listed(later).id) == NAMES - {"T3", "T50"} | {"T245"}
    assert not any(b"T50," in content for content in contents(tmp_path).values())
    assert "T50" not in run.explain(tickets()[:3], None)["id"].to_pylist()


def lead_of(run, inputs):
    """Of the predicted class over the next, from the model's coefficients alone."""
    model = run.model
    if model.target:
        return model.predict(inputs)
    ranks, scores = run.predict(inputs, top=2), model.decision_function(inputs).numpy()
    first, second = (
        np.searchsorted(model.classes, ranks[name].to_pylist())
        for name in ("prediction", "prediction_2")
    )
    count, rows = len(model.classes), np.arange(len(inputs))
    if count == 2:
        return np.abs(scores)
    if model.multi_class == "ovr":
        return scores[first, rows] - scores[second, rows]
    pairs = np.zeros((count, count, len(inputs)))
    pairs[np.triu_indices(count, 1)] = scores
    return pairs[second, first, rows] - pairs[first, second, rows]


def assert_adds_up(run, inputs):
    found = run.explain(inputs, top=None).to_pandas()
    np.testing.assert_allclose(
        found.groupby("row").contribution.sum(), lead_of(run, inputs), atol=1e-5
    )
    return found


@pytest.mark.parametrize(
    "own",
    [
        {"multi_class": "ovr"},
        {"loss": "squared_hinge"},
        {"kernel": {"name": "rbf"}},
        {"class_weight": {"login": 3}, "keep": {"merge": True}},
        {"shift": {"name": "regions", "regions": 3}, "keep": {"merge": True}},
    ],
    ids=str,
)
def test_the_terms_add_up_to_the_score(tmp_path, own):
    run = trained(tmp_path, tickets(distance=1.5), **own)
    (tmp_path / "archive.safetensors").unlink()
    found = assert_adds_up(run, tickets(500, 20, distance=1.5))
    is_mean = found.id.str.startswith("(mean of")
    assert is_mean.any() == ("keep" in own)
    assert set(found.id[~is_mean]) <= set(run.kept.ids)
    assert (labels_of(run)[found.id[~is_mean]].values == found.label[~is_mean].values).all()


@settings(max_examples=5)
@given(st.integers(0, 99), st.integers(2, 4), st.floats(0.5, 4), st.sampled_from([0.1, 5, 100]))
def test_they_add_up_on_any_data(tmp_path_factory, seed, classes, distance, lam):
    table = tickets(seed, 60, classes, distance)
    run = trained(tmp_path_factory.mktemp("run"), table, lam=lam, rule="sphere")
    assert_adds_up(run, tickets(500, 10, classes, distance))


def test_a_regressions_terms_add_up_to_its_prediction(tmp_path):
    found = assert_adds_up(trained(tmp_path, prices(wrong=WRONG)), prices(500, 5))
    assert (found.id == "(median)").sum() == 5


def test_top_takes_the_largest_on_each_side(tmp_path):
    run, inputs = trained(tmp_path, tickets(distance=1.5)), tickets(500, 1)
    every = run.explain(inputs, top=None)["contribution"].to_numpy()
    found = run.explain(inputs, top=2)
    assert found.column_names == ["row", "id", "label", "contribution"]
    assert found["contribution"].to_pylist() == [*np.sort(every)[:-3:-1], *np.sort(every)[:2]]


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_model_that_rests_on_the_archive_is_explained_by_it(tmp_path, kernel):
    run = trained(tmp_path, tickets(distance=4), lam=0.5, kernel={"name": kernel})
    assert run.refit(lam=200, output_dir=tmp_path).n_fetched
    run = Run.open(tmp_path)
    assert set(assert_adds_up(run, tickets(500, 5)).id) - set(run.kept.ids)
    (tmp_path / "archive.safetensors").unlink()
    with pytest.raises(InputError, match="archive back"):
        run.explain(tickets(500, 5))


def test_ranked_classes(tmp_path):
    run, inputs = trained(tmp_path, tickets(classes=4, distance=2)), tickets(500, 40, 4, 1)
    found, chances = run.predict(inputs, top=3).to_pandas(), run.model.predict_proba(inputs)
    assert (found.prediction == run.model.predict(inputs)).all()
    assert (found.filter(like="prediction").nunique(axis=1) == 3).all()
    for suffix in ("", "_2", "_3"):
        places = np.searchsorted(run.model.classes, found[f"prediction{suffix}"])
        np.testing.assert_allclose(
            found[f"probability{suffix}"], chances[range(40), places], atol=1e-6
        )
    assert (found.probability_2 >= found.probability_3).all()
    assert (found.probability_3 + 1e-5 >= 1 - found.filter(like="probability").sum(axis=1)).all()
    assert run.predict(inputs, top=9).column_names[-1] == "probability_4"
    for top in (0, 1.5, "all", True):
        with pytest.raises(InputError, match="whole number"):
            run.predict(inputs, top=top)


@pytest.mark.parametrize("split", [None, [1, 1, 1]])
def test_one_in_twenty_of_the_same_data_is_unfamiliar_and_all_of_other_data(tmp_path, split):
    run = trained(tmp_path, tickets(count=900, distance=3), dataset={"split": split})
    usual = tickets(1000, 2000, distance=3)
    assert 0.02 < np.mean(run.predict(usual)["unfamiliar"].to_pylist()) < 0.08
    assert all(run.predict(usual.assign(x3=12))["unfamiliar"].to_pylist())


def test_a_model_without_its_kept_set_does_not_guess(tmp_path):
    trained(tmp_path / "run", tickets()).refit(output_dir=tmp_path / "alone")
    alone = Run.open(tmp_path / "alone")
    assert alone.predict(tickets()[:2])["unfamiliar"].to_pylist() == [None, None]
    with pytest.raises(InputError, match="kept set"):
        alone.explain(tickets()[:2])


def test_the_command_writes_ranks_and_explanations(tmp_path):
    run = trained(tmp_path / "run", tickets(distance=2))
    tickets(500, 4).to_csv(tmp_path / "new.csv", index=False)
    predict = "predict", "model=run", "input=new.csv", "output_dir=out"
    succeed(tmp_path, *predict, "top=3", "explain=2")
    assert {"unfamiliar", "probability_3"} < set(pd.read_csv(tmp_path / "out/predictions.csv"))
    expected = run.explain(tmp_path / "new.csv", 2).to_pandas()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/explanations.csv"), expected)
    succeed(tmp_path, *predict)
    assert not (tmp_path / "out/explanations.csv").exists()


def test_the_summary_fits_one_screen(tmp_path):
    table = tickets(count=600, distance=3, wrong=WRONG)
    table["label"] += np.char.add("_of_department_", (np.arange(600) % 4).astype(str))
    table.to_csv(tmp_path / "t.csv", index=False)
    arguments = "dataset=table", "dataset.path=t.csv", "dataset.split=[8,1,1]", "output_dir=run"
    output = succeed(tmp_path, "train", *arguments, "rule=sphere", "lam=5", "report.scales=[]")
    lines = output[output.index("\nData") + 1 :].replace(f"{tmp_path}/", "").splitlines()
    assert sum(-(-len(line) // 80) for line in lines) <= 24, output


def test_an_error_is_one_line(tmp_path):
    code, output = command(tmp_path, "train", "dataset=table", "dataset.path=absent.csv")
    assert (code, len(output.splitlines()), output[:7]) == (1, 1, "Error: ")
