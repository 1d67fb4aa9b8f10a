"""A stranger's model and data, which know nothing of drss-dl."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from drss_dl import DRSSCallback, L2Ball, screen_samples
from tests.datasets import blobs

TERMS = {"lam": 20.0, "shift": L2Ball(0.3), "rule": "sphere"}


class Layers:
    """Mixed into either package's LightningModule."""

    def __init__(self, outputs=2):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.2))
        self.classifier = nn.Linear(4, outputs)

    def forward(self, x):
        return self.classifier(self.body(x))

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


class Net(Layers, lightning.LightningModule):
    pass


class FirstIsBest(Net):
    def validation_step(self, batch, batch_idx):
        self.log("val", float(self.current_epoch))


def dataset(n=75):
    X, y = blobs(n, separation=2.5)
    return TensorDataset(torch.tensor(X).float(), torch.tensor(y > 0).long())


def loader(data=None, **options):
    return DataLoader(dataset() if data is None else data, batch_size=16, **options)


def callback(**options):
    return DRSSCallback(**{"last_layer": "classifier"} | TERMS | options)


def trainer(*callbacks, package=lightning, **options):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    defaults = dict.fromkeys(quiet, False) | {"max_epochs": 2, "accelerator": "cpu"}
    return package.Trainer(callbacks=list(callbacks), **defaults | options)


def assert_certifies(certificate, model, data=None):
    """The certificate is that of the model's present embeddings, in the dataset's order."""
    X, y = (dataset() if data is None else data).tensors
    with torch.no_grad():
        expected = screen_samples(model.eval().body(X), y, **TERMS)
    assert expected.rate > 0
    assert torch.equal(certificate.removable, expected.removable)
    torch.testing.assert_close(certificate.margins.double(), expected.margins, atol=1e-4, rtol=0)
