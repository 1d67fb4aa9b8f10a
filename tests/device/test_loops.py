"""Training loops and the commands, on a device."""

import warnings
from datetime import timedelta

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence
from torch.utils.data import DataLoader, Subset, TensorDataset

from drss_dl import Run, StaleCertificateWarning, screen_model
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from drss_dl.integrations.loops import distributed
from drss_dl.runs.finetune import _placement
from tests.app.runs import config, run, write_images
from tests.datasets import blobs
from tests.device.simulator import DEVICE, simulated
from tests.integrations.models import (
    TERMS,
    Net,
    assert_certifies,
    callback,
    dataset,
    loader,
    trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*has no float64")


class Merging(nn.Linear):
    """Eval mode adds a product to the weight, as LoRA does."""

    def __init__(self):
        super().__init__(3, 4)
        self.up, self.down = (
            nn.Parameter(torch.randn(4, 9) / 3),
            nn.Parameter(torch.randn(9, 3) / 3),
        )
        self.merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
            self.merged = not mode
        return super().train(mode)


def test_the_callback_screens_where_the_fit_was(place):
    model, own = Net(), callback(install=True)
    model.body = Merging()
    with warnings.catch_warnings():
        warnings.simplefilter("error", StaleCertificateWarning)
        trainer(own, max_epochs=1, **_placement(place.device)).fit(model, loader())
    assert own.certificate.describes(model)
    assert own.kept_set().model.assurance == "certified"
    again = own.screen(model, loader(Subset(dataset(), own.certificate.keep_indices)))
    assert again.removable.device == place.device
    assert model.classifier.weight.is_cpu


class Graph:
    def __init__(self, nodes):
        self.nodes = nodes

    def to(self, device):
        return Graph(self.nodes.to(device))


BATCHES = {  # how the inputs are packed, and how the model unpacks them
    "an object": (Graph, lambda graph: graph.nodes),
    "a packed sequence": (lambda x: pack_sequence(list(x[:, None])), lambda packed: packed.data),
    "lengths": (
        lambda x: (x[None], torch.ones(len(x)).long()),
        lambda pair: pack_padded_sequence(*pair).data,
    ),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_batches_with_their_own_idea_of_moving(place, kind):
    pack, unpack = BATCHES[kind]

    class Own(Net):
        def forward(self, packed):
            return super().forward(unpack(packed))

    def collate(rows):
        x, y = map(torch.stack, zip(*rows, strict=True))
        return pack(x), y

    options = {"last_layer": "classifier", "adapter": lambda batch: ((batch[0],), batch[1])}
    found = screen_model(Own().to(place.device), loader(collate_fn=collate), **TERMS, **options)
    assert_certifies(found.to("cpu"), Net())


def test_half_precision_that_varies_from_run_to_run_is_no_augmentation():
    class Pooling(nn.Sequential):
        def forward(self, sets):
            owner = torch.arange(len(sets), device=sets.device).repeat_interleave(sets.shape[1])
            return self[0](sets.new_zeros(len(sets), 3).index_add(0, owner, sets.flatten(0, 1)))

    x, y = dataset(24).tensors
    sets = TensorDataset((x[:, None] + torch.randn(24, 6, 3)).half(), y)
    with simulated(atomics=True):
        model = Pooling(nn.Linear(3, 2)).to(DEVICE, torch.float16)
        assert screen_model(model, DataLoader(sets, 12), last_layer="0", **TERMS).rate > 0


def test_the_commands(place, tmp_path):
    settings = [*write_images(tmp_path / "images"), "rule=sphere", "S=0.05", "lam=1", "audit=true"]
    expected = run(tmp_path / "cpu", *settings, "device=cpu")
    found = run(tmp_path, *settings, f"device={place.device}")
    assert found["n_removable"] == expected["n_removable"] > 0
    kept = f"kept={tmp_path}/out"
    asked = kept, f"predict={tmp_path}/images", f"device={place.device}"
    model = refit_from_files(config(tmp_path / "refit", *asked, name="refit"))
    assert (model.assurance, model.coef.device) == ("certified", place.device)
    assert export(config(tmp_path, kept, f"to={tmp_path}/fewer", name="export")).is_dir()


def test_a_run_updates_and_predicts(place, tmp_path):
    terms = {"lam": 5, "S": 0.1, "rule": "sphere", "report": {"scales": []}}
    found = {}
    for name, device in (("cpu", "cpu"), ("device", str(place.device))):
        run = Run.train(blobs(120, separation=2), tmp_path / name, device=device, **terms)
        run = run.update(blobs(30, seed=1, separation=2), forget=[3], device=device)
        (run.folder / "archive.safetensors").unlink()
        run = run.update(blobs(4, seed=2, separation=4), strict=False, device=device)
        table = run.predict(new := blobs(20, seed=3)[0], top=2, device=device)
        named = table.select(["prediction", "prediction_2", "unfamiliar"]).to_pydict()
        reasons = run.explain(new, top=None, device=device)["id"].to_pylist()
        found[name] = run.summary["n_kept"], named, set(reasons)
    assert found["device"] == found["cpu"]


def test_an_update_without_the_archive_is_certified_again(place, tmp_path):
    terms = {"lam": 5, "S": 0.1, "rule": "sphere", "report": {"scales": []}}
    terms["keep"], found = {"archive": False, "share": 0.6}, {}
    for name, device in (("cpu", "cpu"), ("device", str(place.device))):
        run = Run.train(blobs(200, 2, separation=2), tmp_path / name, device=device, **terms)
        run = run.update(blobs(10, 2, seed=1, separation=2), forget=[3], device=device)
        assert run.certificate.rate > 0.5
        found[name] = run.certificate.removable.tolist(), run.model.assurance
    assert found["device"] == found["cpu"]


def test_texts_are_certified_updated_and_classified(place, tmp_path):
    transformers = pytest.importorskip("transformers")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "early", "late", "parcel", "came"]
    (model := tmp_path / "model").mkdir()
    (model / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    torch.manual_seed(0)
    own = transformers.BertConfig(vocab_size=len(words), intermediate_size=8, **sizes)
    transformers.BertModel(own).save_pretrained(model)
    labels = ["early", "late"] * 24
    texts = [
        f"{f'{word} ' * (5 + n % 7)}parcel{' came' * (n % 4)} {n}" for n, word in enumerate(labels)
    ]
    terms = {"lam": 5, "S": 0.01, "rule": "sphere", "report": {"scales": []}, "kind": "text"}
    terms |= {"backbone": {"name": str(model)}, "cache_dir": str(tmp_path / "cache")}
    device = str(place.device)
    run = Run.train((texts[:40], labels[:40]), tmp_path / "run", device=device, **terms)
    run = run.update((texts[40:], labels[40:]), device=device)
    assert run.certificate.rate > 0
    found, expected = (run.predict(texts[:6], device=own).to_pydict() for own in (device, "cpu"))
    assert found["prediction"] == expected["prediction"] == labels[:6]
    assert found["probability"] == pytest.approx(expected["probability"], abs=1e-3)


def test_ranks_wait_for_each_other_outside_nccl(monkeypatch):
    used = []
    monkeypatch.setattr(distributed.dist, "new_group", lambda **options: options)
    monkeypatch.setattr(
        distributed.dist,
        "all_gather_object",
        lambda outcomes, own, group: (used.append(group), outcomes.__setitem__(slice(None), [own])),
    )
    try:
        assert distributed.Ranks(0, 2).from_first(lambda: 7) == 7
    finally:
        distributed._patient_group.cache_clear()
    assert used[0]["backend"] == "gloo"
    assert used[0]["timeout"] > timedelta(days=1)
