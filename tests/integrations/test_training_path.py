"""The certified embeddings and labels are those that training uses, or it is refused up front."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import (
    StackDataset,
    TensorDataset,
    random_split,
)

from drss_dl import InputError, screen_model
from drss_dl._support.torch_state import borrowed
from drss_dl.integrations.loops.batches import as_array
from tests.integrations.models import (
    TERMS,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("error:::drss_dl")
X, Y = dataset().tensors
MASK = (torch.arange(225).view(75, 3) % 5 > 0).float()
COINS = torch.arange(75) // 40


def stepping(step, **attributes):
    def training_step(self, batch, batch_idx):
        return cross_entropy(*step(self, batch))

    return type("Stepping", (Net,), {"training_step": training_step, **attributes})()


def masked(self, x, mask=None):
    return Net.forward(self, x if mask is None else x * mask)


def logging_step(self, batch):
    self.log("size", float(len(batch[0])))
    self.steps = getattr(self, "steps", 0) + 1
    return self(2 * batch[0] - 1), batch[1]


PATHS = {  # the model, its data, the adapter, and what the body must be given
    "preprocessing and a log": (lambda: stepping(logging_step), dataset(), None, 2 * X - 1),
    "a mask": (
        lambda: stepping(lambda net, b: (net(b["ids"], b["mask"]), b["labels"]), forward=masked),
        StackDataset(ids=X, mask=MASK, labels=Y),
        ("ids", "labels"),
        X * MASK,
    ),
    "a second column that could be the label": (
        lambda: stepping(lambda net, b: (net(b[0]), b[2])),
        TensorDataset(X, COINS, Y),
        None,
        X,
    ),
    "the label first": (
        lambda: stepping(lambda net, b: (net(b[1]), b[0])),
        TensorDataset(Y, X),
        None,
        X,
    ),
    "one-hot labels": (Net, TensorDataset(X, torch.eye(2)[Y]), None, X),
}


@pytest.mark.parametrize("name", PATHS)
def test_the_training_path_is_the_one_certified(name):
    make, data, adapter, inputs = PATHS[name]
    model, screening = make(), callback(adapter=adapter)
    fitter = trainer(screening)
    fitter.fit(model, loader(data))
    assert_certifies(screening.certificate, model, TensorDataset(inputs, Y))
    assert getattr(model, "steps", 10) == fitter.global_step


@pytest.mark.parametrize(
    ("data", "adapter"),
    [
        (TensorDataset(X, MASK, Y, torch.arange(75)), None),
        (StackDataset(x=X, mask=MASK, labels=Y, index=torch.arange(75)), None),
        (StackDataset(ids=X, mask=MASK, cls=Y), ("ids", "cls")),
        (TensorDataset(X, Y, MASK), lambda b: ({"x": b[0], "mask": b[2]}, b[1])),
    ],
)
def test_a_plain_loop_passes_the_mask_on(data, adapter):
    model = stepping(None, forward=masked)
    found = screen_model(model, loader(data), last_layer="classifier", adapter=adapter, **TERMS)
    assert_certifies(found, model, TensorDataset(X * MASK, Y))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TensorDataset(X, COINS, Y), "which of the batch's 3 parts"),
        (TensorDataset(X, Y, MASK), "after the label"),
    ],
)
def test_a_plain_loop_does_not_guess(data, message):
    with pytest.raises(InputError, match=message):
        screen_model(stepping(None, forward=masked), loader(data), last_layer="classifier", **TERMS)


class OwnGenerator(TensorDataset):
    random = np.random.default_rng(0)

    def __getitem__(self, index):
        return X[index] + self.random.normal(), Y[index]


@pytest.mark.parametrize(
    ("make", "data", "message"),
    [
        (Net, lambda: loader(TensorDataset(X, 0.8 * torch.eye(2)[Y] + 0.1)), "labels are soft"),
        (Net, lambda: loader(TensorDataset(X, 0.8 * Y + 0.1)), "labels are soft"),
        (
            Net,
            lambda: loader(TensorDataset(X, Y.index_fill(0, torch.tensor(70), -100))),
            "ignore index",
        ),
        (Net, lambda: loader(OwnGenerator(X), num_workers=2), "random augmentation"),
        (
            lambda: stepping(lambda net, b: (net(3 * b[0] + 0.01 * torch.rand(3)), b[1])),
            loader,
            "forward alone does not",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_it_is_refused_before_training(make, data, message):
    fitter = trainer(callback())
    with pytest.raises(InputError, match=message):
        fitter.fit(make(), data())
    assert fitter.global_step == 0


def test_a_step_that_only_augments_gives_way_to_forward():
    model, screening = (
        stepping(lambda net, b: (net(b[0] + torch.randn_like(b[0])), b[1])),
        callback(),
    )
    with pytest.warns(UserWarning, match="draws at random"):
        trainer(screening).fit(model, loader())
    assert_certifies(screening.certificate, model)


def test_augmentation_that_starts_late_is_not_certified():
    class Late(TensorDataset):
        def __getitem__(self, index):
            return X[index] + (fitter.current_epoch > 0) * torch.rand(3), Y[index]

    fitter = trainer(screening := callback())
    with pytest.raises(InputError, match="random augmentation"):
        fitter.fit(Net(), loader(Late(X)))
    assert screening.certificate is None


def test_subset_takes_only_the_certified_split():
    def split(seed, data=None):
        return random_split(data or dataset(), [60, 15], torch.Generator().manual_seed(seed))[0]

    certificate = screen_model(Net(), loader(split(0)), last_layer="classifier", **TERMS)
    assert len(certificate.subset(split(0, OwnGenerator(X)))) == len(certificate.keep_indices)
    for other in (split(1), TensorDataset(*split(1)[:])):
        with pytest.raises(InputError, match="split drawn again"):
            certificate.subset(other)


class Folding(nn.Linear):
    """Like a LoRA layer, it merges its update into its weight in eval mode."""

    def __init__(self):
        super().__init__(3, 4)
        self.update, self.merged = nn.Parameter(torch.rand(4, 3) / 7), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += (-1 if mode else 1) * self.update.data
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ self.update.T)


def test_a_layer_that_merges_in_eval_mode_trains_exactly_as_without_the_callback():
    def fit(*callbacks):
        model = Net()
        model.body[0] = Folding()
        trainer(*callbacks).fit(model, loader())
        return model.state_dict()

    torch.testing.assert_close(fit(callback(every_n_epochs=1)), fit(), atol=0, rtol=0)


def test_a_compiled_submodule():
    model = stepping(
        lambda net, b: (net.net(b[0]), b[1]), validation_step=lambda net, b, i: net.net(b[0])
    )
    model.net = torch.compile(
        nn.Sequential(model.body, model.classifier), backend="eager", fullgraph=True
    )
    trainer(screening := callback(last_layer="net.1")).fit(model, loader(), loader())
    assert_certifies(screening.certificate, model)


def test_a_hugging_face_classifier_with_a_mask():
    transformers = pytest.importorskip("transformers")
    sizes = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
    }

    class Tuner(Net):
        def training_step(self, batch, batch_idx):
            return self.net(**batch).loss

    model, screening = Tuner(), callback(last_layer="net.classifier")
    model.net = transformers.BertForSequenceClassification(
        transformers.BertConfig(vocab_size=9, initializer_range=0.5, **sizes)
    )
    inputs = {"input_ids": X.abs().long(), "attention_mask": MASK.long()}
    data = loader(StackDataset(**inputs, labels=Y))
    trainer(screening).fit(model, data)
    expected = model.net.eval().bert(**inputs).pooler_output
    torch.testing.assert_close(screening.embeddings, expected)
    assert not torch.allclose(
        expected, model.net.bert(inputs["input_ids"]).pooler_output, atol=1e-3
    )
    plain = screen_model(model.net, data, last_layer="classifier", **TERMS)
    assert plain.fingerprint == screening.certificate.fingerprint


def test_tf32_is_off_during_the_pass_and_back_after_it():
    torch.set_float32_matmul_precision("high")
    try:
        with borrowed(Net(), torch.device("cpu"), 0):
            assert torch.get_float32_matmul_precision() == "highest"
            assert not torch.backends.cudnn.allow_tf32
        assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == (
            "high",
            True,
        )
    finally:
        torch.set_float32_matmul_precision("highest")


def test_labels_leave_their_device_before_they_become_float64():
    class NoFloat64(torch.Tensor):
        def double(self):
            raise TypeError("this device has no float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    assert as_array(Y.float().as_subclass(NoFloat64)).tolist() == Y.tolist()


@pytest.mark.cuda
def test_draws_on_cuda_are_seeded():
    def draw(seed):
        with borrowed(Net(), torch.device("cuda"), seed):
            return torch.rand(1, device="cuda").item()

    assert draw(1) == draw(1) != draw(2)
