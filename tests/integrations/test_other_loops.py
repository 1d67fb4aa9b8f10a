"""The callback in loops that were not written for it."""

import json
import subprocess
import sys
import warnings

import lightning
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import IterableDataset, StackDataset, TensorDataset

from drss_dl import (
    GroupShift,
    InputError,
    StaleCertificateWarning,
    load_certificate,
    load_kept_set,
    screen_model,
)
from tests.datasets import ROOT, three_blobs
from tests.integrations.models import (
    TERMS,
    Layers,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore::drss_dl.StaleCertificateWarning")


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn(3), y


class Stream(IterableDataset):
    def __iter__(self):
        return iter(dataset())


@pytest.mark.thorough
def test_two_processes_give_the_certificate_of_one(tmp_path):
    command = [sys.executable, "-m", "tests.integrations.ddp_job", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=240)
    model = Net()
    model.load_state_dict(torch.load(tmp_path / "weights.pt", weights_only=True))
    alone = screen_model(model, loader(), last_layer="classifier", **TERMS)
    assert alone.rate > 0
    for rank in (0, 1):
        certificate = load_certificate(tmp_path / f"certificate{rank}")
        assert certificate.fingerprint == alone.fingerprint
        assert torch.equal(certificate.removable, alone.removable)
    shares = [json.loads((tmp_path / f"share{rank}").read_text()) for rank in (0, 1)]
    assert sorted(shares[0] + shares[1]) == list(range(75))
    assert min(map(len, shares)) > 30
    assert (tmp_path / "written0" / "kept.safetensors").exists()
    assert not (tmp_path / "written1").exists()
    assert all("different splits" in (tmp_path / f"refusal{r}").read_text() for r in (0, 1))
    best = Net.load_from_checkpoint(next((tmp_path / "best").glob("epoch=0*")))
    weighted = load_certificate(tmp_path / "weighted1")
    assert weighted.describes(best)
    torch.testing.assert_close(weighted.nominal_weights, torch.arange(1, 76).double() / 38)


def test_mixed_precision_certifies_the_full_precision_embeddings():
    model, screening = Net(), callback()
    trainer(screening, precision="bf16-mixed").fit(model, loader())
    assert_certifies(screening.certificate, model)


@pytest.mark.parametrize(("precision", "dtype"), [("bf16-true", "bfloat16"), ("64-true", "double")])
def test_other_precisions(precision, dtype):
    screening = callback()
    trainer(screening, precision=precision).fit(Net(), loader())
    assert screening.embeddings.dtype == getattr(torch, dtype)
    assert screening.certificate.rate > 0


@pytest.mark.parametrize("epochs", [2, 4])
def test_resuming_from_a_checkpoint(epochs, tmp_path):
    saver, first = ModelCheckpoint(tmp_path), callback(every_n_epochs=1)
    trainer(first, saver, enable_checkpointing=True).fit(Net(), loader())
    stored = torch.load(saver.best_model_path, weights_only=True)["callbacks"][first.state_key]
    restored = callback()
    restored.load_state_dict(stored)
    assert restored.certificate.fingerprint == first.certificate.fingerprint

    model, screening = Net(), callback()
    trainer(screening, max_epochs=epochs).fit(model, loader(), ckpt_path=saver.best_model_path)
    assert_certifies(screening.certificate, model)
    assert len(screening.kept_set()) == len(screening.certificate.keep_indices)


def test_each_fit_gets_its_own_certificate_and_no_kept_set_is_lost(tmp_path):
    model, screening = Net(), callback(output_dir=tmp_path)
    for size in (75, 60):
        trainer(screening).fit(model, loader(dataset(size)))
        assert_certifies(screening.certificate, model, dataset(size))
    assert load_kept_set(tmp_path / "kept.safetensors").n_total == 60
    assert load_kept_set(tmp_path / "previous" / "1" / "kept.safetensors").n_total == 75


def test_a_datamodule_and_its_hooks():
    class Data(lightning.LightningDataModule):
        def train_dataloader(self):
            X, y = dataset().tensors
            return loader(TensorDataset(X / 4, y), shuffle=True)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0] + self.trainer.training * torch.rand(3), batch[1]

    model, screening = Net(), callback()
    trainer(screening).fit(model, datamodule=Data())
    assert_certifies(screening.certificate, model)


class DictNet(Net):
    def training_step(self, batch, batch_idx):
        return super().training_step((batch["image"], batch["label"]), batch_idx)


@pytest.mark.parametrize("adapter", [None, ("image", "label"), lambda b: (b["image"], b["label"])])
def test_dict_batches(adapter):
    X, y = dataset().tensors
    model, screening = DictNet(), callback(adapter=adapter)
    trainer(screening).fit(model, loader(StackDataset(image=X, label=y)))
    assert_certifies(screening.certificate, model)


def test_a_module_with_no_forward():
    class StepOnly(Net):
        forward = lightning.LightningModule.forward

        def training_step(self, batch):
            loss = nn.functional.cross_entropy(self.classifier(self.body(batch[0])), batch[1])
            self.log("loss", loss)
            return loss

    model, screening = StepOnly(), callback()
    trainer(screening).fit(model, loader())
    assert_certifies(screening.certificate, model)


def test_the_pytorch_lightning_package():
    class OtherNet(Layers, pytorch_lightning.LightningModule):
        pass

    model, screening = OtherNet(), callback()
    trainer(screening, package=pytorch_lightning).fit(model, loader())
    assert_certifies(screening.certificate, model)


def test_three_classes():
    X, names = three_blobs()
    y = torch.tensor([["ant", "bee", "cat"].index(name) for name in names])
    model, screening, X = (
        Net(3),
        callback(install=True, lam=2, rule="best"),
        torch.tensor(X).float(),
    )
    trainer(screening, max_epochs=5).fit(model, loader(TensorDataset(X, y)))
    assert screening.certificate.rate > 0.2
    assert (model.eval()(X).argmax(1) == y).float().mean() > 0.95


@pytest.mark.parametrize(
    ("options", "most_pairs", "scheme"),
    [
        ({}, 3, "ovo"),
        ({}, 2, "ovr"),
        ({"install": True}, 3, "ovr"),
        ({"multi_class": "ovr"}, 3, "ovr"),
    ],
)
def test_pairs_are_the_default_where_they_fit(options, most_pairs, scheme, monkeypatch):
    monkeypatch.setattr("drss_dl.integrations.loops.screen.MAX_PAIRS", most_pairs)
    model, data = Net(3), TensorDataset(dataset().tensors[0], torch.arange(75) % 3)
    found = screen_model(model, loader(data), **TERMS, **options)
    assert (found.multi_class, found.describes(model)) == (scheme, True)
    assert type(model.classifier) is nn.Linear


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lambda: loader(Noisy(*dataset().tensors)), {}, "random augmentation.*clean loader"),
        (lambda: loader(Stream()), {}, "IterableDataset"),
        (lambda: {"a": loader(), "b": loader()}, {}, "one DataLoader"),
        (loader, {"shift": GroupShift([0, 1], 1, 2)}, "2 values, for 75"),
    ],
)
def test_what_cannot_be_certified_is_refused_before_training(data, options, message):
    fitter = trainer(callback(**options))
    with pytest.raises(InputError, match=message):
        fitter.fit(Net(), data())
    assert fitter.global_step == 0


def test_a_clean_loader_stands_in_for_an_augmented_one():
    model, screening = Net(), callback(loader=loader())
    trainer(screening).fit(model, loader(Noisy(*dataset().tensors)))
    assert_certifies(screening.certificate, model)


def test_it_warns_once_the_embedding_has_changed():
    model, screening = Net(), callback(install=True)
    fitter = trainer(screening)
    with warnings.catch_warnings(action="error", category=StaleCertificateWarning):
        fitter.fit(model, loader())
        fitter.validate(model, loader(), verbose=False)
    model.body[0].bias.data += 0.01
    assert not screening.is_current(model)
    with pytest.warns(StaleCertificateWarning, match="void"):
        fitter.validate(model, loader(), verbose=False)


def test_a_plain_loop_needs_one_call():
    model, data = Net(), dataset()
    certificate = screen_model(model, loader(shuffle=True), last_layer="classifier", **TERMS)
    assert model.training
    assert_certifies(certificate, model)
    assert certificate.subset(data).indices == certificate.keep_indices.tolist()
    with pytest.raises(InputError, match="75 certified samples"):
        certificate.subset(dataset(60))
