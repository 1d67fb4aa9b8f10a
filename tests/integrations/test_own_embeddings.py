"""The certified rows are the model's own embeddings of the samples that it was trained on."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Subset

from drss_dl import Box, InputError, VotingLayer, screen_model, screen_samples
from tests.datasets import blobs
from tests.integrations.models import (
    TERMS,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)


def screen(model, data, last_layer="classifier", **options):
    return screen_model(model, data, last_layer=last_layer, **TERMS | options)


def test_a_peft_model_gets_its_token_types():
    peft, transformers = pytest.importorskip("peft"), pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=20,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        initializer_range=1.0,
    )
    lora = peft.LoraConfig(task_type="SEQ_CLS", target_modules=["query"])
    model = peft.get_peft_model(transformers.BertForSequenceClassification(config), lora).eval()
    inputs = {"input_ids": torch.randint(20, (40, 6)), "token_type_ids": torch.randint(2, (40, 6))}
    rows = [{k: v[i] for k, v in inputs.items()} | {"labels": i % 2, "idx": i} for i in range(40)]
    own = callback(last_layer="base_model.model.classifier")
    own.screen(model, DataLoader(rows, 16))
    expected = model.base_model.model.bert(**inputs).pooler_output
    torch.testing.assert_close(own.embeddings, expected, atol=1e-4, rtol=0)


class RareMixUp(Net):
    def training_step(self, batch, index):
        x, y = batch
        blend = 0.3 * (torch.rand(()) < 0.02)
        return cross_entropy(self((1 - blend) * x + blend * x.roll(1, 0)), y)


def test_a_blend_too_rare_for_the_probe_is_not_certified():
    model, own, data = RareMixUp(), callback(), dataset(3000)
    with pytest.warns(UserWarning, match="draws at random"):
        trainer(own, max_steps=2).fit(model, DataLoader(data, 32))
    assert_certifies(own.certificate, model, data)


def test_one_row_that_depends_on_chance_is_refused():
    def noisy(rows):
        x, y = map(torch.stack, zip(*rows, strict=True))
        return x + torch.rand_like(x) * (x == data[1][0]), y

    data = dataset(3000)
    with pytest.raises(InputError, match="depend on chance"):
        screen(Net(), DataLoader(data, 64, collate_fn=noisy))


class Pooling(nn.Module):
    def __init__(self, pool):
        super().__init__()
        self.pool, self.classifier = pool, nn.Linear(3, 2)

    def forward(self, x):
        return self.classifier(self.pool(x))


def test_padding_or_the_batch_may_not_reach_the_embedding():
    def pad(rows):
        return pad_sequence([x for x, _ in rows], True), torch.stack([y for _, y in rows])

    rows = [(x.expand(1 + i % 2, 3), y) for i, (x, y) in enumerate(dataset())]
    padded = DataLoader(rows, 32, collate_fn=pad)
    assert screen(Pooling(lambda x: x.sum(1)), padded).rate > 0
    for pool in (lambda x: x.mean(1), lambda x: x.sum(1) - x.mean((0, 1))):
        with pytest.raises(InputError, match="on padding or on the other samples"):
            screen(Pooling(pool), padded)


def test_accelerates_mixed_precision_is_off_and_comes_back():
    accelerate = pytest.importorskip("accelerate")
    model = accelerate.Accelerator(cpu=True, mixed_precision="bf16").prepare(Net())
    forward = model.forward
    assert_certifies(screen(model, loader()), Net())
    assert model.forward is forward


SWITCHES = """
import torch
from drss_dl._support.precision import full_precision
b = torch.backends
def read():
    return [s.fp32_precision for s in (b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn, b.mkldnn.matmul)]
def responses():
    own, found = b.fp32_precision, [read()]
    for b.fp32_precision in ("ieee", "tf32", own):
        found.append(read())
    return found
for step in ["pass", "b.fp32_precision = 'tf32'", "torch.set_float32_matmul_precision('high')",
             "b.fp32_precision = 'none'; b.cudnn.allow_tf32 = True"]:
    exec(step)
    before = responses()
    with full_precision(torch.device("cpu")):
        assert set(read()) == {"ieee"}, step
    assert responses() == before, step
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.thorough
def test_the_precision_switches_behave_afterwards_as_they_did_before():
    result = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_screening_inside_autocast():
    terms = *blobs(128, separation=1), 3, Box(0.8, 1.2)
    with torch.autocast("cpu"):
        inside = screen_samples(*terms, advice=False)
    assert torch.equal(inside.removable, screen_samples(*terms, advice=False).removable)


def test_three_pairs_do_not_load_as_three_classes():
    state = VotingLayer(4, 3).state_dict()
    with pytest.raises(RuntimeError, match="size mismatch"):
        nn.Linear(4, 3).load_state_dict(state)
    layer = VotingLayer(4, 3)
    layer.load_state_dict({"weight": torch.ones(3, 4), "bias": torch.ones(3)})  # as once stored
    assert layer.weight.all()


def stepping(loss):
    class Own(Net):
        def training_step(self, batch, index):
            return loss(self(batch[0]), batch[1])

    return Own()


@pytest.mark.parametrize(
    ("loss", "options", "limits", "message"),
    [
        (cross_entropy, {}, {"limit_train_batches": 2}, "first batches"),
        (cross_entropy, {"loader": loader(Subset(dataset(), [*range(1, 75), 0]))}, {}, "order"),
        (lambda z, y: cross_entropy(z, y * 0), {}, {}, "other classes"),
    ],
)
def test_other_rows_than_the_trained_ones_get_a_warning(loss, options, limits, message):
    with pytest.warns(UserWarning, match=message):
        trainer(callback(**options), max_epochs=1, **limits).fit(stepping(loss), loader())


def test_a_step_that_augments_with_no_forward_is_named():
    class Own(Net):
        forward = nn.Module.forward

        def training_step(self, batch, index):
            return self.classifier(self.body(batch[0] + torch.rand(3))).sum()

    with pytest.raises(InputError, match="define forward"):
        trainer(callback()).fit(Own(), loader())
