"""The run that a loop writes."""

import numpy as np
import pytest
import torch
from torch.utils.data import SubsetRandomSampler, TensorDataset, WeightedRandomSampler

from drss_dl import InputError, Run, fit_svm, screen_model
from tests.datasets import blobs
from tests.integrations.models import TERMS, Net, callback, dataset, loader, trainer
from tests.oracle import beta_of

IDS = [f"s{row}" for row in range(75)]


def others(n=40):
    X, y = blobs(n, seed=n, separation=2.5)
    return TensorDataset(torch.tensor(X).float(), torch.tensor(y > 0).long())


def test_it_is_scored_on_the_validation_loader_and_goes_on(tmp_path):
    model, screening = Net(), callback(output_dir=tmp_path, ids=IDS)
    assert screening.run is None
    trainer(screening).fit(model, loader(), loader(others()))
    run, (X, y) = screening.run, screening.embed(model, loader(others()))
    right = np.mean(run.predict(X)["prediction"].to_numpy() == y)
    assert (run.summary["n_scored"], run.summary["validation_accuracy"]) == (40, right)
    assert run.predict(X)["probability"].null_count == 0
    assert (tmp_path / "report.html").is_file()
    later = run.update(screening.embed(model, loader(others(30))), forget=["s3"])
    assert later.summary["n_train"] + later.summary["n_held_out"] == 144
    assert later.certificate.describes(model)
    with pytest.raises(InputError, match="not the certified weights"):
        screening.embed(Net(), loader())


def test_later_samples_get_the_weights_that_training_gave_their_classes(tmp_path):
    model, screening = Net(), callback(output_dir=tmp_path)
    weights = 1.0 + 2 * dataset().tensors[1]
    trainer(screening).fit(model, loader(sampler=WeightedRandomSampler(weights, 75)))
    X, y = screening.embed(model, loader(others()))
    later = screening.run.update((X, y))
    X, y = torch.cat([screening.embeddings, X]), np.append(screening.labels, y)
    fresh = fit_svm(X, y, TERMS["lam"], (1 + 2 * y) / weights.mean().item())
    np.testing.assert_allclose(beta_of(later.model), beta_of(fresh), atol=1e-4)


def test_only_the_rows_that_the_validation_loader_draws_are_held_out(tmp_path):
    held_out = loader(others(), sampler=SubsetRandomSampler(range(10)))
    screen_model(Net(), loader(), **TERMS, validation=held_out, output_dir=tmp_path)
    assert Run.open(tmp_path).summary["n_held_out"] == 10


def test_training_samples_are_never_taken_as_held_out(tmp_path):
    screening = callback(output_dir=tmp_path)
    with pytest.warns(UserWarning, match="Its samples are trained on"):
        trainer(screening).fit(Net(), loader(), loader())
    assert screening.run.summary["n_held_out"] == 0


def test_wrong_ids_are_refused_before_training():
    fitter = trainer(callback(ids=IDS[1:]))
    with pytest.raises(InputError, match="ids"):
        fitter.fit(Net(), loader())
    assert fitter.global_step == 0
