import random

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import WeightedRandomSampler

from drss_dl import InputError
from tests.integrations.models import Net, assert_certifies, callback, dataset, loader, trainer


@pytest.mark.parametrize(
    "options",
    [{"shuffle": True, "drop_last": True}, {"sampler": WeightedRandomSampler([1] * 75, 32)}],
)
def test_indices_are_dataset_positions(options):
    model, screening = Net(), callback()
    trainer(screening).fit(model, loader(**options))
    assert_certifies(screening.certificate, model)


def test_training_goes_exactly_as_it_would_without_it():
    def fit(*callbacks):
        random.seed(0)
        np.random.seed(0)
        model = Net()
        model.body[1].eval()
        trainer(*callbacks, max_epochs=3).fit(model, loader(shuffle=True))
        draws = random.random(), np.random.rand(), torch.rand(1).item()
        return model.state_dict(), draws, [module.training for module in model.modules()]

    plain, screened = fit(), fit(callback(every_n_epochs=1))
    torch.testing.assert_close(screened[0], plain[0], atol=0, rtol=0)
    assert screened[1:] == plain[1:]


@pytest.mark.parametrize(("every", "steps"), [(None, [25]), (2, [10, 20, 25])])
def test_it_logs_when_asked_and_ignores_the_sanity_check(every, steps, tmp_path):
    fitter = trainer(callback(every_n_epochs=every), max_epochs=5, logger=CSVLogger(tmp_path))
    fitter.fit(Net(), loader(), loader())
    logged = np.genfromtxt(next(tmp_path.rglob("metrics.csv")), delimiter=",", names=True, ndmin=1)
    assert logged["step"].tolist() == steps
    assert fitter.callback_metrics["drss/screening_rate"] > 0


def test_the_solved_layer_is_installed_on_request():
    model, screening = Net(), callback(install=True)
    trainer(screening).fit(model, loader())
    X, y = dataset().tensors
    margins = model.eval()(X).diff(dim=1)[:, 0] * (2 * y - 1)
    torch.testing.assert_close(margins, screening.certificate.margins.float())


def test_a_mistyped_layer_is_refused_before_training():
    fitter = trainer(callback(last_layer="clasifier"))
    with pytest.raises(InputError, match="Did you mean 'classifier'"):
        fitter.fit(Net(), loader())
    assert fitter.global_step == 0


@pytest.mark.cuda
def test_it_screens_on_the_models_device():
    screening = callback()
    trainer(screening, accelerator="cuda", devices=1).fit(Net(), loader())
    assert screening.certificate.removable.is_cuda
