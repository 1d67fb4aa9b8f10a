"""What the commands call certified or checked is the model that was asked for."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drss_dl import load_model
from drss_dl.app.overrides import named_numbers, quoted_if_needed
from tests.app.runs import read_csv, write_table
from tests.datasets import blobs
from tests.oracle import Oracle, beta_of
from tests.runs.commands import command, succeed, table, training

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

N, ADDED = 160, 30
X, Y = blobs(N + ADDED, separation=1.6)
NOMINAL = np.random.default_rng(0).choice([0.5, 1, 2], N + ADDED)
SITES = np.arange(N + ADDED) % 3
IDS = [f"row {number}" for number in range(N + ADDED)]
FACTORS = st.sampled_from([1.1, 0.9, 0.0, 3.0])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("claims")
    for name, rows in (("a.csv", slice(N)), ("b.csv", slice(N, None))):
        columns = {"label": Y, "w": NOMINAL, "site": SITES, "name": np.array(IDS)}
        write_table(folder / name, X[rows], **{key: own[rows] for key, own in columns.items()})
    columns = "dataset.weight=w", "dataset.group=site", "dataset.id=name", "dataset.scale=false"
    terms = "shift=group", "S=0.2", "lam=2", "effort=0.2", "report.scales=[]", "keep.share=0.4"
    succeed(
        folder, "train", "dataset=table", "dataset.path=a.csv", *columns, *terms, "output_dir=run"
    )
    assert sum(row["keep"] == "False" for row in read_csv(folder / "run/samples.csv")) > N / 3
    return folder


@pytest.mark.thorough
@settings(max_examples=40)
@given(
    given_weights=st.dictionaries(st.integers(0, N - 1), st.sampled_from([0, 0.7, 9]), max_size=60),
    of_class=st.none() | FACTORS,
    of_site=st.none() | FACTORS,
    lam=st.sampled_from([2, 2, 0.5, 40]),
    archive=st.booleans(),
)
def test_any_mix_of_requests_gives_the_full_datas_model(
    trained, given_weights, of_class, of_site, lam, archive
):
    out, n = Path(tempfile.mkdtemp(dir=trained)), N
    weights, words = NOMINAL.copy(), [f"lam={lam}"]
    if given_weights:
        weights[list(given_weights)] = list(given_weights.values())
        names = [IDS[row] for row in given_weights]
        write_table(out / "w.csv", X[: len(names), :0], id=names, weight=given_weights.values())
        words.append(f"weights={out}/w.csv")
    if of_class is not None:
        weights[Y == 1] *= of_class
        words.append(f"class_factors={{1:{of_class}}}")
    if of_site is not None:
        weights[SITES == 0] *= of_site
        words.append(f"group_factors={{0:{of_site}}}")
    words += ["archive=a.csv"] * archive
    code, output = command(trained, "refit", "kept=run", *words, f"output_dir={out}/refit")
    if code:
        assert not archive, output
        assert "Nor can the guard rule out" in output
        return
    model, oracle = load_model(out / "refit/model.safetensors"), Oracle(X[:n], Y[:n], lam)
    assert model.assurance in ("certified", "checked")
    assert np.abs(oracle.rows @ (beta_of(model) - oracle.solve(weights[:n]))).max() < 1e-3


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        (["dataset.id=x0"], "dataset.id has no effect"),
        (["predict=a.csv", "dataset.text=x0"], "dataset.text has no effect"),
    ],
)
def test_a_refit_names_a_setting_that_it_does_not_use(trained, tmp_path, settings, warning):
    assert warning in succeed(trained, "refit", "kept=run", *settings, f"output_dir={tmp_path}")


@pytest.mark.parametrize("setting", ["head.dim=3", "kernel.gamma=2", "dataset.sheet=first"])
def test_training_names_a_setting_that_it_does_not_use(tmp_path, setting):
    table(tmp_path / "a.csv")
    output = succeed(tmp_path, *training("a.csv", setting))
    assert f"{setting.partition('=')[0]} has no effect" in output


def test_any_class_can_be_named_and_none_commands_the_terminal(tmp_path):
    names = np.array(["café", "<=50K", "\u202ea, b"])[SITES]
    write_table(tmp_path / "a.csv", X, label=names)
    assert "\u202e" not in succeed(tmp_path, *training())
    factors = "class_factors={café:1.05,<=50K:0.95,'\u202ea, b':1}"
    assert "covers these" in succeed(tmp_path, "refit", "kept=run", factors, "output_dir=new")
    code, output = command(tmp_path, "refit", "kept=run", "class_factors={\x1b[2J:2}")
    assert (code, "\x1b" in output) == (1, False)


@given(st.sets(st.text("aé<=[ ],:{$", min_size=1, max_size=5), min_size=1, max_size=3))
def test_names_in_quotes_arrive_as_they_were_typed(names):
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from omegaconf import OmegaConf

    word = "f={" + ",".join(f"'{name}':2" for name in sorted(names)) + "}"
    value = OverridesParser.create().parse_override(quoted_if_needed(word)).value()
    assert set(named_numbers(OmegaConf.create({"f": value}).f)) == names
