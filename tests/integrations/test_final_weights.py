"""The certificate, its files and the checkpoints all describe the weights that the user keeps."""

import pytest
import torch
from lightning.pytorch import callbacks
from torch.utils.data import TensorDataset

from drss_dl import (
    InputError,
    StaleCertificateWarning,
    VotingLayer,
    load_certificate,
    load_kept_set,
    refit,
)
from tests.datasets import clusters
from tests.integrations.models import (
    FirstIsBest,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("error::drss_dl.StaleCertificateWarning")


class Shrinking(Net):
    def on_train_end(self):
        self.body[0].weight.data *= 0.5


@pytest.mark.parametrize(
    ("make", "others"),
    [
        pytest.param(
            Net,
            lambda: [callbacks.EMAWeightAveraging(decay=0.9)],
            marks=pytest.mark.skipif("EMAWeightAveraging" not in dir(callbacks), reason="too old"),
        ),
        (Net, lambda: [callbacks.StochasticWeightAveraging(0.05, 2, 1)]),
        (Shrinking, list),
    ],
    ids=["ema", "swa", "on_train_end"],
)
def test_weights_that_change_at_the_very_end(make, others, tmp_path):
    model, screening = make(), callback(output_dir=tmp_path)
    trainer(screening, *others(), max_epochs=4).fit(model, loader())
    assert_certifies(screening.certificate, model)
    assert load_certificate(tmp_path / "certificate.safetensors").describes(model)
    assert not (tmp_path / "previous").exists()


def fit_with_a_best_checkpoint(folder, **options):
    saver, screening = (
        callbacks.ModelCheckpoint(folder, monitor="val"),
        callback(output_dir=folder, **options),
    )
    fitter = trainer(screening, saver, max_epochs=3, enable_checkpointing=True)
    fitter.fit(model := FirstIsBest(), loader(), loader())
    return model, FirstIsBest.load_from_checkpoint(saver.best_model_path), screening, fitter


def test_the_best_checkpoint_on_request(tmp_path):
    _, best, screening, _ = fit_with_a_best_checkpoint(tmp_path, weights="best", install=True)
    assert_certifies(screening.certificate, best)
    assert load_kept_set(tmp_path / "kept.safetensors").describes(best)
    torch.testing.assert_close(
        best.classifier.weight.diff(dim=0)[0], screening.certificate.coef.float()
    )
    with pytest.raises(InputError, match="needs a ModelCheckpoint with a monitor"):
        trainer(callback(weights="best")).fit(Net(), loader())


def test_the_best_checkpoint_is_the_default_and_the_model_keeps_its_last_weights(tmp_path):
    last, best, screening, fitter = fit_with_a_best_checkpoint(tmp_path)
    assert_certifies(screening.certificate, best)
    assert load_kept_set(tmp_path / "kept.safetensors").describes(best)
    trainer(max_epochs=3).fit(plain := FirstIsBest(), loader(), loader())
    torch.testing.assert_close(last.state_dict(), plain.state_dict(), atol=0, rtol=0)
    with pytest.warns(StaleCertificateWarning):
        fitter.validate(last, loader(), verbose=False)


def test_the_svm_is_installed_on_the_best_weights_only(tmp_path):
    model, best, screening, _ = fit_with_a_best_checkpoint(tmp_path, install=True)
    assert_certifies(screening.certificate, best)
    torch.testing.assert_close(model.state_dict(), best.state_dict())


class Trap:
    loaded = False

    def __init__(self):
        self.size = 1

    def __setstate__(self, state):
        Trap.loaded = True


class WithObjects(FirstIsBest):
    def __init__(self, extra):
        super().__init__()
        self.save_hyperparameters({"extra": extra})


def test_the_best_weights_are_read_without_running_a_pickle(tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, monitor="val", save_weights_only=True, save_top_k=2)
    model, stopper = WithObjects([Trap(), tmp_path]), callbacks.EarlyStopping("val", patience=1)
    fitter = trainer(screening := callback(), saver, stopper, enable_checkpointing=True)
    Trap.loaded = False
    fitter.fit(model, loader(), loader())
    assert not Trap.loaded
    trainer(max_epochs=1).fit(first := FirstIsBest(), loader(), loader())
    assert_certifies(screening.certificate, first)


def test_of_several_monitored_checkpoints_one_must_be_named(tmp_path):
    savers = [
        callbacks.ModelCheckpoint(tmp_path / m, monitor="val", mode=m) for m in ("max", "min")
    ]
    fitter = trainer(callback(), *savers, enable_checkpointing=True)
    with pytest.raises(InputError, match="Pass that ModelCheckpoint as weights="):
        fitter.fit(FirstIsBest(), loader(), loader())
    assert fitter.global_step == 0
    screening = callback(weights=savers[1])
    trainer(screening, *savers, enable_checkpointing=True).fit(FirstIsBest(), loader(), loader())
    best = FirstIsBest.load_from_checkpoint(savers[1].best_model_path)
    assert_certifies(screening.certificate, best)


@pytest.mark.parametrize("options", [{"save_top_k": 0}, {"every_n_epochs": 5}])
def test_the_last_weights_count_if_no_best_is_saved(tmp_path, options):
    saver, screening = callbacks.ModelCheckpoint(tmp_path, monitor="val", **options), callback()
    trainer(screening, saver, enable_checkpointing=True).fit(
        model := FirstIsBest(), loader(), loader()
    )
    assert_certifies(screening.certificate, model)


def test_the_last_weights_on_request(tmp_path):
    last, best, screening, fitter = fit_with_a_best_checkpoint(
        tmp_path, weights="last", every_n_epochs=1
    )
    assert (screening.certificate.describes(last), screening.certificate.describes(best)) == (
        True,
        False,
    )
    with pytest.warns(StaleCertificateWarning):
        fitter.validate(last, loader(), ckpt_path="best", verbose=False)
    assert (
        screening.certificate.fingerprint
        == load_certificate(tmp_path / "certificate.safetensors").fingerprint
    )


def test_the_last_checkpoint_gets_the_svm_and_the_certificate(tmp_path):
    model, screening, saver = (
        Net(),
        callback(install=True),
        callbacks.ModelCheckpoint(tmp_path, save_last=True),
    )
    trainer(screening, saver, enable_checkpointing=True).fit(model, loader())
    stored = torch.load(saver.last_model_path, weights_only=True)
    torch.testing.assert_close(stored["state_dict"], model.state_dict())
    assert stored["callbacks"][screening.state_key]["digest"] == screening.digest


def test_pairs_are_installed_as_a_voting_layer_and_saved_apart(tmp_path):
    X, y = map(torch.tensor, clusters(4, d=3))
    model, saver = Net(4), callbacks.ModelCheckpoint(tmp_path)
    screening = callback(install=True, multi_class="ovo", lam=1)
    trainer(screening, saver, enable_checkpointing=True).fit(
        model, loader(TensorDataset(X.float(), y))
    )
    loaded = Net(4)
    loaded.classifier = VotingLayer(4, 4)
    loaded.load_state_dict(torch.load(tmp_path / "certified.ckpt", weights_only=True)["state_dict"])
    expected = screening.kept_set().model.predict(screening.embeddings)
    assert loaded.eval()(X.float()).argmax(1).tolist() == expected.tolist()
    assert screening.certificate.describes(loaded)


def test_two_callbacks_keep_their_own_states():
    pair = callback(loader=loader(dataset(60))), callback(loader=loader(dataset(40)))
    trainer(callback(), *pair).fit(Net(), loader())
    assert [len(screening.certificate.removable) for screening in pair] == [60, 40]
    assert callback(loader=loader(dataset(60))).state_key == pair[0].state_key


def test_kept_rows_embedded_again_are_recognised():
    model, screening = Net(), callback(reserve=0.1)
    trainer(screening).fit(model, loader())
    again = model.eval().body(dataset().tensors[0][screening.certificate.keep_indices]) * (1 + 2e-7)
    assert refit(screening.kept_set(), embeddings=again).assurance == "certified"
