"""The certificate is for the weights that the sampler and the loss give the samples."""

import numpy as np
import pytest
import torch
import torchmetrics
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, nll_loss
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from drss_dl import Box, InputError, fit_svm, refit, screen_model
from tests.integrations.models import TERMS, Net, callback, dataset, loader, trainer

X, Y = dataset().tensors
CLASSES, OWN = torch.tensor([1.0, 5.0]), 1.0 + torch.arange(75) % 4
ONES, FIRST = torch.ones(75), (torch.arange(75) < 60).float()


class Drawing:
    def __init__(self, draw):
        self.draw = draw

    def __iter__(self):
        return iter(self.draw())

    def __len__(self):
        return 75


def shuffled():
    return torch.randperm(75).tolist()


def undersampled():
    return [n for n in shuffled() if Y[n] or torch.rand(1) < 0.5]


def stepping(loss):
    class Own(Net):
        def training_step(self, batch, index):
            return loss(self(batch[0]), *batch[1:])

    return Own()


def holding(*losses, outputs=2):
    model = Net(outputs)
    model.losses = nn.ModuleList(losses)
    return model


def assert_weights(certificate, expected):
    np.testing.assert_allclose(
        certificate.nominal_weights, expected / expected[expected > 0].mean(), rtol=1e-5
    )


def focal(z, y):
    terms = cross_entropy(z, y, reduction="none")
    return ((1 - (-terms).exp()) ** 2 * terms).mean()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"sampler": WeightedRandomSampler(OWN / 1000, 20)}, OWN),
        ({"sampler": WeightedRandomSampler(OWN, 75, replacement=False)}, ONES),
        ({"batch_sampler": BatchSampler(WeightedRandomSampler(OWN, 75), 8, True)}, OWN),
        ({"sampler": DistributedSamplerWrapper(WeightedRandomSampler(OWN, 75), 2, 0)}, OWN),
        ({"sampler": torch.arange(75).repeat_interleave(OWN.long()).tolist()}, OWN),
        ({"sampler": SubsetRandomSampler(range(75))}, ONES),
        ({"sampler": RandomSampler(range(75), replacement=True)}, ONES),
        ({"sampler": DistributedSampler(range(75), 2, 1)}, ONES),
        ({"sampler": Drawing(shuffled)}, ONES),
        ({"sampler": Drawing(lambda: shuffled() + list(range(60)))}, 1 + FIRST),
        ({"batch_sampler": Drawing(lambda: np.reshape(shuffled()[:72], (9, 8)))}, ONES),
    ],
)
def test_a_samplers_weights(options, expected):
    assert_weights(screen_model(Net(), DataLoader(dataset(), **options), **TERMS), expected)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (holding(nn.CrossEntropyLoss(CLASSES), nn.MSELoss()), CLASSES[Y]),
        (holding(nn.BCEWithLogitsLoss(pos_weight=CLASSES[1]), outputs=1), CLASSES[Y]),
        (holding(nn.CrossEntropyLoss()), ONES),
    ],
)
def test_a_plain_loop_reads_the_models_loss(model, expected):
    assert_weights(screen_model(model, loader(), **TERMS), expected)


LOSSES = {
    "smoothed": (nn.CrossEntropyLoss(CLASSES, label_smoothing=0.1), CLASSES[Y]),
    "nll": (lambda z, y: nll_loss(z.log_softmax(1), y, CLASSES), CLASSES[Y]),
    "binary": (
        lambda z, y: binary_cross_entropy_with_logits(z[:, 1], y.float(), pos_weight=CLASSES[1]),
        CLASSES[Y],
    ),
    "renumbered": (lambda z, y: cross_entropy(z, 1 - y, CLASSES), CLASSES[1 - Y]),
    "terms": (lambda z, y: cross_entropy(z, y, reduction="none") @ CLASSES[y], CLASSES[Y]),
    "an unused one": (
        lambda z, y: {"plain": cross_entropy(z, y), "loss": cross_entropy(z, y, CLASSES)},
        CLASSES[Y],
    ),
    "mixed": (
        lambda z, y: cross_entropy(z, y, CLASSES) + cross_entropy(z, y.flip(0), 2 * CLASSES),
        CLASSES[Y],
    ),
    "focal": (focal, ONES),
    "handwritten": (lambda z, y: -z.log_softmax(1).gather(1, y[:, None]).mean(), ONES),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_weights_in_a_step(name):
    loss, expected = LOSSES[name]
    trainer(own := callback(), max_steps=1).fit(stepping(loss), loader())
    assert_weights(own.certificate, expected)


def test_weights_that_come_with_the_batch():
    model = stepping(lambda z, y, w: cross_entropy(z, y, reduction="none") @ w / w.sum())
    trainer(own := callback(), max_steps=1).fit(model, loader(TensorDataset(X, Y, OWN)))
    assert_weights(own.certificate, OWN)


def test_both_multiply_and_the_kept_set_refits_the_weighted_model():
    model, own = stepping(nn.CrossEntropyLoss(CLASSES)), callback(shift=Box(0.99, 1.01), lam=5)
    trainer(own).fit(model, loader(sampler=WeightedRandomSampler(OWN, 75)))
    weights = (OWN * CLASSES[Y]).double()
    full = fit_svm(own.embeddings, Y, 5, weights / weights.mean())
    assert own.certificate.removable.sum() > 10
    torch.testing.assert_close(refit(own.kept_set()).coef, full.coef, atol=1e-5, rtol=0)
    assert_weights(own.screen(model, loader()), OWN * CLASSES[Y])


@pytest.mark.parametrize("rows", [range(75), range(59, 9, -1)])
def test_the_weights_carry_over_to_a_clean_loader(rows):
    own = callback(loader=loader(Subset(dataset(), rows)))
    trainer(own, max_steps=1).fit(Net(), loader(sampler=WeightedRandomSampler(OWN, 75)))
    assert_weights(own.certificate, OWN[rows])


@pytest.mark.parametrize(
    ("options", "sampler", "expected"),
    [
        ({"sample_weight": OWN}, WeightedRandomSampler(OWN, 75), OWN),
        ({"class_weight": {1: 5}}, WeightedRandomSampler(OWN, 75), CLASSES[Y]),
        ({"class_weight": {}}, Drawing(undersampled), ONES),
    ],
)
def test_given_weights_replace_those_of_training(options, sampler, expected):
    model, own = stepping(nn.CrossEntropyLoss(CLASSES)), callback(**options)
    trainer(own, max_steps=1).fit(model, loader(sampler=sampler))
    np.testing.assert_allclose(own.certificate.nominal_weights, expected)


@pytest.mark.parametrize(
    ("loss", "sampler", "cause"),
    [
        (cross_entropy, Drawing(undersampled), "Drawing, does not draw each sample once"),
        (cross_entropy, Drawing(lambda: range(30)), "Drawing, does not draw each sample once"),
        (cross_entropy, WeightedRandomSampler(CLASSES, 75), "2 weights for 75"),
        (cross_entropy, WeightedRandomSampler(OWN, 30, replacement=False), "without replacement"),
        (lambda z, y: cross_entropy(z, y) + cross_entropy(z, y, CLASSES), None, "several losses"),
        (lambda z, y: cross_entropy(z, y, 1 / (1 + y.bincount())), None, "from batch to batch"),
        (lambda z, y: -z.log_softmax(1)[range(len(y)), y] @ CLASSES[y], None, "unevenly"),
    ],
)
def test_weights_that_cannot_be_read_are_refused_before_training(loss, sampler, cause):
    fitter = trainer(callback())
    with pytest.raises(InputError, match=f"{cause}.*sample_weight="):
        fitter.fit(stepping(loss), loader(sampler=sampler))
    assert fitter.global_step == 0


@pytest.mark.parametrize("options", [{}, {"class_weight": {}}])
@pytest.mark.parametrize(
    "sampler", [SubsetRandomSampler(range(60)), WeightedRandomSampler(FIRST, 75)]
)
def test_rows_that_a_sampler_holds_out_are_never_certified(sampler, options):
    fitter = trainer(callback(**options))
    with pytest.raises(InputError, match="only 60 of the dataset's 75"):
        fitter.fit(Net(), loader(sampler=sampler))
    assert fitter.global_step == 0


@pytest.mark.parametrize(
    "losses",
    [[nn.CrossEntropyLoss(CLASSES), nn.NLLLoss()], [nn.BCEWithLogitsLoss(pos_weight=CLASSES)]],
)
def test_a_plain_loop_refuses_losses_that_give_no_one_weight(losses):
    with pytest.raises(InputError, match="class_weight="):
        screen_model(holding(*losses), loader(), **TERMS)


@pytest.mark.parametrize("manual", [False, True])
def test_reading_the_weights_leaves_training_as_it_was(manual):
    class Busy(Net):
        def __init__(self):
            super().__init__()
            self.automatic_optimization, self.history = not manual, []
            self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=2)
            self.average = nn.Parameter(torch.zeros(2), requires_grad=False)

        def training_step(self, batch, index):
            loss = cross_entropy(scores := self(batch[0]), batch[1], CLASSES)
            self.accuracy.update(scores, batch[1])
            self.history.append(loss.item())
            if manual:
                self.manual_backward(loss)
                self.optimizers().step()
            self.average.data.lerp_(self.classifier.bias.data, 0.5)
            return loss

    def fit(*callbacks):
        model, random = Busy(), np.random.default_rng(0)

        class Own(Drawing):
            def __iter__(self):
                return iter(self.draw.permutation(75).tolist())

        trainer(*callbacks).fit(model, loader(sampler=Own(random)))
        return model.state_dict(), model.history, model.accuracy.metric_state

    torch.testing.assert_close(fit(own := callback()), fit(), atol=0, rtol=0)
    assert_weights(own.certificate, CLASSES[Y])
