"""A run that predicts a number."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from drss_dl import GroupShift, InputError, RegionShift, Run, fit_svm, screen_model
from drss_dl._support.targets import TUBE, Target
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from drss_dl.integrations.loops.embed import Embedder
from drss_dl.integrations.loops.samplers import UnknownWeightsError
from drss_dl.integrations.loops.weighting import loss_weights
from drss_dl.runs.defaults import composed
from drss_dl.runs.settings import Settings

QUICK = {"loss": TUBE, "S": 0.2, "effort": 0.2, "report": {"scales": []}, "progress": False}
FEATURES = ["a", "b", "c"]


def houses(count=300, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(count, 3))
    price = (5000 + X @ [400, -200, 0] + random.normal(0, 100, count)).round(2)
    town = random.choice(["north", "south"], count)
    return pd.DataFrame(X, columns=FEATURES).assign(town=town, label=price)


def fresh(table, lam, weights=None):
    target = Target(0.1, table.label.median(), table.label.std(ddof=0))
    return fit_svm(table[FEATURES].values, table.label, lam, weights, loss=TUBE, epsilon=target)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("houses")
    houses().to_csv(folder / "all.csv", index=False, sep=";", decimal=",")
    dataset = {"group": "town", "scale": False, "test": houses(100, 1)}
    return Run.train(folder / "all.csv", folder / "run", dataset=dataset, audit=True, **QUICK)


def test_the_figures_are_in_the_targets_units(run):
    test, summary = houses(100, 1), run.summary
    residuals = test.label - fresh(houses(), summary["lam"]).predict(test[FEATURES].values)
    assert summary["mae"] == pytest.approx(residuals.abs().mean(), rel=1e-4)
    assert summary["r2"] == pytest.approx(1 - (residuals**2).mean() / test.label.var(ddof=0), 1e-4)
    north = residuals[test.town == "north"].abs().mean()
    assert summary["by_group"]["north"]["mae"] == pytest.approx(north, rel=1e-4)
    assert summary["mae"] < min(1.1 * summary["ridge_mae"], summary["most_test_mae"])
    assert summary["n_merged"] > 100
    assert summary["audit"]["violations"] == 0
    assert "Residuals" in (run.folder / "report.html").read_text("utf-8")
    assert "ridge regression" in str(run)
    assert pd.read_csv(run.folder / "samples.csv").label[:300].tolist() == houses().label.tolist()


def test_the_ranges_hold_a_refit_on_all_the_data(run):
    table, new = houses(), houses(20, 2)
    found = run.predict(new).to_pandas()
    assert list(found) == ["id", "prediction", "low", "high", "unfamiliar"]
    weights = np.where(table.town == "north", 1.2, 1 / 1.2)
    wanted = fresh(table, run.summary["lam"], weights).predict(new[FEATURES].values)
    assert ((found.low <= wanted) & (wanted <= found.high) & (found.high - found.low < 200)).all()
    model = run.refit(group_factors={"north": 1.2, "south": 1 / 1.2})
    np.testing.assert_allclose(model.predict(new), wanted, atol=0.05)


def test_an_export_has_the_kept_rows(run, tmp_path):
    copy = pd.read_csv(run.export(tmp_path / "less.csv"), sep=";", decimal=",")
    assert copy.label.tolist() == houses().label[run.kept.indices.numpy()].tolist()


def test_a_module_predicts_in_the_targets_units(run):
    new = houses(20, 2)
    found = run.model.to_module()(torch.tensor(new[FEATURES].values).float())
    np.testing.assert_allclose(found[:, 0], run.model.predict(new), rtol=1e-5)


@pytest.mark.slow
def test_an_onnx_graph_predicts_in_the_targets_units(run, tmp_path):
    runtime, new = pytest.importorskip("onnxruntime"), houses(20, 2)
    session = runtime.InferenceSession(run.model.to_onnx(tmp_path))
    (given,) = session.get_inputs()
    rows = new[FEATURES].values.astype("d" if "double" in given.type else "f")
    (found,) = session.run(["prediction"], {given.name: rows})
    np.testing.assert_allclose(found, run.model.predict(new), rtol=1e-6)


@pytest.mark.slow
def test_embeddings_get_a_head_and_regions(tmp_path):
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 30))
    y = 50 + X @ random.normal(size=30) + random.normal(size=600)
    terms = {"head": {"epochs": 30, "lr": 0.02}, "cache_dir": tmp_path / "cache", "lam": 10}
    run = Run.train((X, y), tmp_path / "run", kind="embeddings", **terms, **QUICK)
    assert isinstance(run.certificate.shift, RegionShift)
    assert run.summary["n_features"] == 10
    assert run.summary["mae"] < 1.3 * run.summary["ridge_mae"]
    assert sum(own["n"] for own in run.summary["by_group"].values()) == 60


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "hinge"}, "loss=epsilon_insensitive"),
        ({"kernel": "rbf"}, "no kernel"),
        ({"class_weight": "balanced"}, "regression has none"),
        ({"group_weight": "balanced"}, "needs dataset.group"),
        ({"memory_limit": 1}, "in memory"),
        ({"screen": "features"}, "for classes"),
        ({"epsilon": -1}, "epsilon"),
        ({"dataset": {"label": "town"}}, "needs a number"),
    ],
)
def test_what_does_not_apply_says_why(settings, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        Run.train(houses(), tmp_path, **QUICK | settings)


@pytest.mark.parametrize(
    ("labels", "are_classes"),
    [
        (np.arange(770) % 77, True),
        (np.arange(770) % 77 * 100, True),
        (np.random.default_rng(0).integers(0, 250, 770), True),
        (np.arange(770) % 3 + 0.5, True),
        (np.arange(770) % 30 / 4, False),
        (np.random.default_rng(0).lognormal(2, 0.7, 770).round(), False),
    ],
)
def test_measurements_are_told_from_classes(labels, are_classes, tmp_path):
    houses(770).assign(label=labels).to_csv(path := tmp_path / "t.csv", index=False)
    assert read_table(path, Layout(numeric=True)).labels.tolist() == labels.tolist()
    if are_classes:
        assert read_table(path).labels.tolist() == labels.tolist()
    else:
        with pytest.raises(InputError, match="loss=epsilon_insensitive"):
            read_table(path)


def loader_of(table):
    columns = table[FEATURES].values, table[["label"]].values
    return DataLoader(TensorDataset(*map(torch.tensor, columns)), 64)


def test_a_loop_installs_its_layer_in_the_targets_units():
    table, network = houses(), nn.Sequential(nn.Linear(3, 1)).double()
    given = network, loader_of(table), 10, GroupShift(table.town, 0.9, 1.1)
    with pytest.raises(InputError, match=TUBE):
        screen_model(*given)
    assert screen_model(*given, loss=TUBE, install=True, effort=0.2).mergeable.sum() > 100
    X = table[FEATURES].values
    found = network(torch.tensor(X)).detach()[:, 0]
    np.testing.assert_allclose(found, fresh(table, 10).predict(X), atol=0.05)


def test_regions_stand_in_for_groups_under_a_narrower_shift():
    def size(**given):
        return Settings.of(composed("table", given), "t.csv").S

    assert size(loss=TUBE) == 0.25
    assert size(loss=TUBE, S=1) == size(loss=TUBE, dataset={"group": "town"}) == size() == 1


@pytest.mark.slow
def test_a_callback_writes_a_run_of_numbers(tmp_path):
    from lightning.pytorch import LightningModule, Trainer

    from drss_dl import DRSSCallback

    class Pricer(LightningModule):
        def __init__(self):
            super().__init__()
            self.last = nn.Linear(3, 1).double()

        def training_step(self, batch):
            return functional.huber_loss(self.last(batch[0]), batch[1] / 1000)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    table, terms = houses(), {"validation": loader_of(houses(50, 1)), "output_dir": tmp_path}
    callback = DRSSCallback(
        "auto", GroupShift(table.town, 0.9, 1.1), loss=TUBE, effort=0.2, **terms
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with warnings.catch_warnings(action="ignore"):  # Lightning's advice on workers
        Trainer(max_epochs=1, callbacks=[callback], **quiet).fit(Pricer(), loader_of(table))
    assert callback.run.summary["validation_mae"] < 110
    assert callback.run.summary["n_merged"] > 100


def test_a_weighted_loss_of_numbers_is_noticed():
    network = nn.Sequential(nn.Linear(3, 1)).double()
    embedder = Embedder(network, loader_of(houses(70)), None, is_regression=True)

    def weights_of(loss):
        embedder.training_loss = lambda batch: loss(network(batch[0]), batch[1])
        return loss_weights(embedder)

    assert weights_of(lambda found, y: functional.mse_loss(found, y.log())) is None
    assert weights_of(lambda found, y: (found - y).square().mean()) is None
    with pytest.raises(UnknownWeightsError, match="unevenly"):
        weights_of(lambda found, y: (y * functional.l1_loss(found, y, reduction="none")).mean())


def test_no_column_is_said_to_repeat_the_target(run):
    assert run.summary["hints"] == []


def test_a_correction_that_is_no_number_is_named(run):
    with pytest.raises(InputError, match="'9' is 'cheap'"):
        run.kept.relabel({9: "cheap"})
