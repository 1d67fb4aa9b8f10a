"""Models and loops of transformers, and the options that every loop shares."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset

import drss_dl
from drss_dl import Box, DRSSClassifier, InputError, screen_model
from tests.datasets import blobs, clusters
from tests.integrations.models import (
    TERMS,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)

transformers = pytest.importorskip("transformers")


def decoder(side):
    torch.manual_seed(0)
    lengths = torch.randint(2, 7, (40, 1))
    mask = (torch.arange(6) < lengths).long()
    mask = mask if side == "right" else mask.flip(1)
    ids = torch.randint(1, 20, (40, 6)) * mask
    own = transformers.GPT2Config(
        vocab_size=20, n_embd=8, n_layer=1, n_head=2, pad_token_id=0, bos_token_id=0, eos_token_id=0
    )
    rows = [{"input_ids": ids[i], "attention_mask": mask[i], "labels": i % 2} for i in range(40)]
    return transformers.GPT2ForSequenceClassification(own), rows, ids, mask


def arguments(folder, **options):
    quiet = {"report_to": [], "save_strategy": "no", "dataloader_pin_memory": False}
    return transformers.TrainingArguments(folder, max_steps=2, use_cpu=True, **quiet | options)


def encoder(kind="Bert", classes=3):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    own = getattr(transformers, f"{kind}Config")(vocab_size=9, num_labels=classes, **sizes)
    ids = torch.tensor([[3, 2 + n % 3, 5 + n % 4] for n in range(30)])
    rows = [{"input_ids": ids[n], "labels": n % classes} for n in range(30)]
    return getattr(transformers, f"{kind}ForSequenceClassification")(own), rows


def trainer_callback(**options):
    return drss_dl.DRSSTrainerCallback(0.1, Box(0.9, 1.1), rule="sphere", advice=False, **options)


def test_three_pairs_do_not_load_as_three_classes(tmp_path):
    (model, rows), own = encoder(), trainer_callback(install=True, multi_class="ovo")
    with pytest.warns(UserWarning, match="from_pretrained cannot build"):
        transformers.Trainer(
            model, arguments(tmp_path), train_dataset=rows, callbacks=[own]
        ).train()
    model.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError):
        type(model).from_pretrained(tmp_path)
    assert own.certificate.describes(model)
    pairs, model.classifier = model.classifier, nn.Linear(8, 3)
    model.classifier.weight.data = pairs.weight.data
    assert not own.certificate.describes(model)


CLASS_WEIGHTS = torch.tensor([1.0, 7, 1])


def weighted_loss(outputs, labels, num_items_in_batch):
    total = nn.functional.cross_entropy(outputs.logits, labels, CLASS_WEIGHTS, reduction="sum")
    return total / num_items_in_batch


class WeightedLoss(transformers.Trainer):
    def compute_loss(self, model, inputs, **_):
        return weighted_loss(model(**inputs), inputs["labels"], 8)  # the model's own goes unused


class WeightedSampler(transformers.Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.WeightedRandomSampler(CLASS_WEIGHTS.repeat(10), 30)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (WeightedLoss, {}),
        (WeightedSampler, {}),
        (transformers.Trainer, {"compute_loss_func": weighted_loss}),
    ],
)
def test_a_trainers_weights_are_the_nominal_ones(tmp_path, kind, options):
    (model, rows), own = encoder(), trainer_callback()
    kind(model, arguments(tmp_path), train_dataset=rows, callbacks=[own], **options).train()
    np.testing.assert_allclose(own.certificate.nominal_weights, CLASS_WEIGHTS.repeat(10) / 3, 1e-6)
    assert own.certificate.multi_class == "ovo"


def test_smoothing_and_grouping_by_length_weigh_nothing(tmp_path):
    (model, rows), own = encoder(), trainer_callback()
    settings = arguments(tmp_path, label_smoothing_factor=0.1)
    settings.train_sampling_strategy, settings.group_by_length = "group_by_length", True
    transformers.Trainer(model, settings, train_dataset=rows, callbacks=[own]).train()
    assert own.certificate.nominal_weights.unique().tolist() == [1]


def test_a_trainer_that_saves_its_best_must_say_which_weights_are_kept(tmp_path):
    def train(own, **options):
        model, rows = encoder()
        each_step = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1}
        ranked = {"save_strategy": "steps", "metric_for_best_model": "step"}
        fitter = transformers.Trainer(
            model,
            arguments(tmp_path, greater_is_better=False, **each_step | ranked | options),
            train_dataset=rows,
            eval_dataset=rows[:3],
            callbacks=[own],
            compute_metrics=lambda _: {"step": fitter.state.global_step},
        )
        fitter.train()
        return own.certificate.describes(type(model).from_pretrained(tmp_path / "checkpoint-1"))

    with pytest.raises(InputError, match="load_best_model_at_end=True"):
        train(trainer_callback())
    assert not list(tmp_path.iterdir())
    assert train(trainer_callback(), load_best_model_at_end=True)
    assert not train(trainer_callback(weights="last"))


def test_a_dataset_is_recognised_with_the_columns_that_the_trainer_dropped(tmp_path):
    (model, rows), own = encoder(), trainer_callback()
    rows = [{"note": ["w"] * (1 + n % 3), **row} for n, row in enumerate(rows)]
    data = pytest.importorskip("datasets").Dataset.from_list(rows)
    transformers.Trainer(model, arguments(tmp_path), train_dataset=data, callbacks=[own]).train()
    assert len(own.certificate.subset(data)) == 30 - own.certificate.n_removable


def test_a_head_of_several_layers_names_its_last():
    model, rows = encoder("Roberta")
    with pytest.raises(InputError, match=r"classifier\.out_proj"):
        screen_model(model, DataLoader(rows, 8), last_layer="classifier", **TERMS)


def test_a_clean_loader_with_rows_that_are_not_trained_on():
    with pytest.warns(UserWarning, match="25 samples that are not trained on"):
        trainer(callback(loader=loader())).fit(Net(), loader(Subset(dataset(), range(50))))


@pytest.mark.parametrize("side", ["right", "left"])
def test_the_trainer_screens_a_decoder_on_the_token_that_it_pools(tmp_path, side):
    model, rows, ids, mask = decoder(side)
    own = drss_dl.DRSSTrainerCallback(10, Box(0.9, 1.1), rule="sphere", advice=False)
    settings = arguments(tmp_path)
    transformers.Trainer(model, settings, train_dataset=rows, callbacks=[own]).train()
    assert (own.last_layer, own.certificate.describes(model)) == ("score", True)
    torch.testing.assert_close(
        model.score(own.embeddings), model.eval()(ids, attention_mask=mask).logits
    )
    with pytest.raises(InputError, match="DRSSTrainerCallback"):
        transformers.Trainer(model, settings, train_dataset=rows, callbacks=[callback()])


@pytest.mark.parametrize("pool", [torch.mean, torch.amax])
def test_scores_that_are_pooled_over_tokens_have_no_one_embedding(pool):
    class Pooled(nn.Sequential):
        def forward(self, x):
            return pool(self[0](x[:, None].expand(-1, 5, -1)), 1)

    with pytest.raises(InputError, match="one vector a sample"):
        screen_model(Pooled(nn.Linear(3, 2)), loader(), **TERMS)


def test_the_last_layer_is_found_only_if_there_is_one_candidate():
    model, own = Net(), callback(last_layer=None, lam="auto", advice=False)
    trainer(own, max_epochs=1).fit(model, loader())
    assert (own.last_layer, own.certificate.lam > 0) == ("classifier", True)
    model.other = nn.Linear(4, 2)
    with pytest.raises(InputError, match="last_layer=: other, classifier"):
        screen_model(model, loader(), **TERMS)


def test_a_clean_transform_stands_in_for_the_datasets_own():
    class Noisy(Dataset):
        transform = staticmethod(lambda x: x + torch.rand(3))
        rows = dataset()

        def __len__(self):
            return len(self.rows)

        def __getitem__(self, index):
            return self.transform(self.rows[index][0]), self.rows[index][1]

    model, data = Net(), DataLoader(Subset(Noisy(), range(75)), 16)
    with pytest.raises(InputError, match="transform="):
        screen_model(model, data, **TERMS)
    assert_certifies(screen_model(model, data, transform=lambda x: x, **TERMS), model)
    assert not torch.equal(data.dataset[0][0], data.dataset[0][0])


def test_class_weights_are_nominal_weights():
    X, y = blobs(100)
    y = np.where(np.arange(100) < 60, 1, y)
    found = DRSSClassifier(class_weight="balanced", rule="sphere").fit(X, y).certificate_
    np.testing.assert_allclose(found.nominal_weights, np.where(y > 0, 50 / 80, 50 / 20))


@pytest.mark.parametrize("classes", [2, 4])
def test_probabilities_are_calibrated_on_new_samples(classes):
    X, y = clusters(classes, 1500, spread=0.8)
    model = DRSSClassifier(probability=True, rule="sphere").fit(X[:1000], y[:1000])
    found = model.predict_proba(X[1000:])
    right, sure = found.argmax(1) == y[1000:], found.max(1)
    for half in (sure < np.median(sure), sure >= np.median(sure)):
        assert right[half].mean() == pytest.approx(sure[half].mean(), abs=0.05)
    assert not hasattr(DRSSClassifier(), "predict_proba")
