"""Hub models: small random ones in folders, and the real ones where the hub answers."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from drss_dl import InputError, load_kept_set, load_model
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from drss_dl.app.update import update
from drss_dl.models.hub import HubModel
from drss_dl.models.images.hub_backbone import HubBackbone
from drss_dl.models.text.encoder import TextEncoder
from drss_dl.models.text.language import splits_into_fragments
from drss_dl.models.text.served_tokenizer import write_tokenizer
from tests.app.runs import config, read_csv, run, some_photos, some_questions

transformers = pytest.importorskip("transformers")
CPU, MINILM, DINO = (
    torch.device("cpu"),
    "sentence-transformers/all-MiniLM-L6-v2",
    "facebook/dinov2-small",
)
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "parcel", "early", "late", "came", "#"]


@pytest.fixture
def tiny(tmp_path):
    torch.manual_seed(0)
    (folder := tmp_path / "model").mkdir()
    (folder / "vocab.txt").write_text("\n".join(WORDS))
    sizes = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 8,
    }
    own = transformers.BertConfig(vocab_size=len(WORDS), max_position_embeddings=12, **sizes)
    transformers.BertModel(own).save_pretrained(folder)
    return folder


def test_texts_from_training_to_export_and_refit(tmp_path, tiny):
    rows = [
        {
            "body": f"#parcel <b>{'came ' * (n % 13)}</b> {['early', 'late'][n % 2]} {n}",
            "intent": "ab"[n % 2],
        }
        for n in range(100)
    ]
    path, own = tmp_path / "texts.jsonl", [f"backbone.name={tiny}", "S=0.1"]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    summary = run(
        tmp_path,
        "dataset=text",
        f"dataset.path={path}",
        *own,
        "dataset.max_length=12",
        "keep.share=1",
    )
    assert "of 100 were cut at the limit of 12" in summary["notes"]["Texts"]
    assert "#parcel &lt;b&gt;" in (tmp_path / "out" / "report.html").read_text()
    kept = f"kept={tmp_path}/out"
    export(config(tmp_path, kept, f"to={tmp_path}/fewer.jsonl", name="export"))
    assert (tmp_path / "fewer.jsonl").read_text() == path.read_text()
    (tmp_path / "new.txt").write_text("parcel came early, again\n# late\n")
    moved = shutil.move(tiny, tmp_path / "moved")
    added = kept, f"add={path}", "allow_repeat=true", f"backbone.weights={moved}"
    update(config(tmp_path / "more", *added, name="update"))
    asked = f"kept={tmp_path}/more/out", f"predict={tmp_path}/new.txt", f"backbone.weights={moved}"
    model = refit_from_files(config(tmp_path / "refit", *asked, name="refit"))
    expected = model.predict_texts(["parcel came early, again", "# late"], moved).tolist()
    assert [
        row["prediction"] for row in read_csv(tmp_path / "refit/out/predictions.csv")
    ] == expected
    (moved / "config.json").write_text((moved / "config.json").read_text() + " ")
    model = load_model(tmp_path / "refit/out/model.safetensors")
    with pytest.raises(InputError, match="not the ones that were certified"):
        model.predict_texts(["late"], moved)


def test_no_pickle_and_no_missing_weight_is_accepted(tiny):
    from safetensors.torch import load_file, save_file

    state = load_file(tiny / "model.safetensors")
    save_file(
        {k: v for k, v in state.items() if "word_embeddings" not in k},
        tiny / "model.safetensors",
        {"format": "pt"},
    )
    with pytest.raises(InputError, match="lacks 1 of its weights"):
        TextEncoder(HubModel(str(tiny)), None, CPU, "fp32")
    (tiny / "model.safetensors").unlink()
    torch.save(state, tiny / "pytorch_model.bin")
    with pytest.raises(InputError, match="could run code"):
        HubModel(str(tiny)).digest()


def test_with_no_network_and_no_copy_it_says_what_to_do(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="name=FOLDER"):
        HubModel("nobody/nothing")


def test_offline_a_pooling_is_not_guessed(tiny, tmp_path, monkeypatch):
    repo, revision = tmp_path / "hub/models--a--b", "a" * 40
    shutil.copytree(tiny, repo / "snapshots" / revision)
    (repo / "refs").mkdir()
    (repo / "refs/main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(repo.parent))
    with pytest.raises(InputError, match=r"modules\.json"):
        HubModel("a/b").file("modules.json")
    assert HubModel("a/b", revision).file("modules.json") is None  # a stored hash will tell
    (absent := repo / ".no_exist" / revision).mkdir(parents=True)
    (absent / "modules.json").touch()
    assert HubModel("a/b").file("modules.json") is None


def test_threads_share_an_encoder(tiny):
    own, texts = TextEncoder(HubModel(str(tiny)), None, CPU, "fp32"), ["late", "came " * 900]
    with ThreadPoolExecutor(4) as pool:
        found = torch.stack(list(pool.map(own.features, [texts] * 60)))
    torch.testing.assert_close(found, own.features(texts).expand_as(found))


def test_a_served_tokenizer_adds_the_prompt_once(tiny, tmp_path):
    own = TextEncoder(HubModel(str(tiny)), None, CPU, "fp32", "came ")
    served = write_tokenizer(own, tmp_path)[0]
    for text in ("", "[SEP]", "parcel [SEP] late", "late " * 30):
        wanted = own.network.tokenizer(f"came {text}", truncation=True, max_length=12)
        assert served.encode(text).ids == wanted["input_ids"]
    with pytest.raises(InputError, match="ends in a space"):
        write_tokenizer(TextEncoder(own.model, None, CPU, "fp32", "came"), tmp_path / "other")


def test_words_in_fragments_are_noticed(tmp_path):
    letters = "abcdefghijklmnopqrstuvwxyz"
    pieces = [*WORDS, *letters, *(f"##{letter}" for letter in letters)]
    (tmp_path / "vocab.txt").write_text("\n".join(pieces))
    tokenizer = transformers.BertTokenizer.from_pretrained(tmp_path)
    assert not splits_into_fragments(tokenizer, ["Parcel AB12-X9 came late: www.ex.org/a"] * 9)
    assert splits_into_fragments(tokenizer, ["Das Paket kam nicht."] * 9)


def write(folder, name, content):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("modules.json", [{"type": "own_code.Model", "path": ""}], "not supported"),
        ("modules.json", [{"type": "sentence_transformers.models.Dense", "path": "2"}], "run code"),
        ("sentence_bert_config.json", {"tokenizer_name_or_path": "a/b"}, "cannot be pinned"),
        ("vocab.txt", None, "tokenizer"),
    ],
)
def test_what_cannot_be_vouched_for_is_refused(tiny, name, content, message):
    (tiny / name).unlink() if content is None else write(tiny, name, content)
    with pytest.raises(InputError, match=message):
        TextEncoder(HubModel(str(tiny)), None, CPU, "fp32")


def test_a_stored_model_keeps_its_embedding_or_says_that_it_cannot(tmp_path, tiny, monkeypatch):
    kinds = [("Transformer", ""), ("Pooling", "1")]
    modules = [
        {"name": k, "path": p, "type": f"sentence_transformers.models.{k}"} for k, p in kinds
    ]
    write(tiny, "modules.json", modules)
    write(tiny, "1/config.json", {"word_embedding_dimension": 8, "pooling_mode": "mean"})
    prompts = {"prompts": {"q": "came "}, "default_prompt_name": "q"}
    write(tiny, "config_sentence_transformers.json", prompts)
    (tmp_path / "t.csv").write_text("text,label\n" + "parcel early,a\nparcel late,b\n" * 9)
    run(
        tmp_path, "dataset=text", f"dataset.path={tmp_path}/t.csv", f"backbone.name={tiny}", "lam=1"
    )
    own = load_model(tmp_path / "out/model.safetensors").encoder
    earlier = replace(own, hub={k: v for k, v in own.hub.items() if k not in ("probe", "prompt")})
    tokens = transformers.AutoTokenizer.from_pretrained(tiny)("came late", return_tensors="pt")
    wanted = transformers.AutoModel.from_pretrained(tiny)(**tokens).last_hidden_state.mean(1)
    torch.testing.assert_close(own.embed(["late"]), wanted)
    torch.testing.assert_close(earlier.embed(["came late"]), wanted)
    torch.testing.assert_close(own.embed(["late " * 10**5]), own.embed(["late " * 20]))
    monkeypatch.setattr(torch.nn.LayerNorm, "forward", lambda self, x: x)  # as a new library might
    with pytest.raises(InputError, match="no longer gives"):
        replace(own).embed(["late"])


@pytest.mark.parametrize("kind", ["IJepa", "ViTMAE", "Yolos"])
def test_an_architecture_gets_its_own_pooling(tmp_path, kind):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 8}
    more = {"image_size": [32, 32] if kind == "Yolos" else 32, "intermediate_size": 8}
    if not hasattr(transformers, f"{kind}Model"):
        pytest.skip("needs a later transformers")
    settings = getattr(transformers, f"{kind}Config")(**sizes, **more)
    options = {"add_pooling_layer": False} if kind == "Yolos" else {}
    (network := getattr(transformers, f"{kind}Model")(settings, **options).eval()).save_pretrained(
        tmp_path
    )
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(tmp_path)
    own, pixels = HubBackbone(HubModel(str(tmp_path)), CPU, "fp32"), torch.randn(1, 3, 32, 32)
    if kind == "Yolos":
        with pytest.raises(InputError, match="not known how"):
            own.probe()
        return
    network.config.mask_ratio = 0.0
    states = network(pixels).last_hidden_state
    wanted = states.mean(1) if kind == "IJepa" else states[:, 0]
    torch.testing.assert_close(own.features(list(pixels.numpy())), wanted, atol=1e-4, rtol=0)


@pytest.mark.hub
@pytest.mark.parametrize(
    ("name", "prompt"),
    [
        (MINILM, None),
        ("intfloat/e5-small-v2", "query: "),
        ("distilbert/distilbert-base-uncased", None),
    ],
)
def test_text_embeddings_are_those_of_sentence_transformers(name, prompt):
    library = pytest.importorskip("sentence_transformers")
    texts = ["Where is my card?", "", "ünïcode " * 4000, " a b c"]
    found = TextEncoder(HubModel(name), None, CPU, "fp32", prompt).encode(texts)
    wanted = library.SentenceTransformer(name, device="cpu").encode(texts, prompt=prompt)
    np.testing.assert_allclose(found.values, wanted, atol=1e-5)
    assert found.n_cut == 1


@pytest.mark.hub
@pytest.mark.parametrize("name", [DINO, "microsoft/resnet-50", "google/vit-base-patch16-224"])
def test_image_features_are_what_each_model_classifies(name):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 255, (50, 80, 3), dtype=np.uint8))
    own, seen = HubBackbone(HubModel(name), CPU, "fp32"), []
    pixels = transformers.AutoImageProcessor.from_pretrained(name)(image, return_tensors="pt")
    if name == DINO:
        seen = [transformers.AutoModel.from_pretrained(name)(**pixels).pooler_output]
    else:
        whole = transformers.AutoModelForImageClassification.from_pretrained(name)
        whole.classifier.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
        whole(**pixels)
    found = own.features([own.resize(image)])
    torch.testing.assert_close(found, seen[0].flatten(1), atol=1e-4, rtol=0)


@pytest.mark.hub
def test_only_another_language_gets_a_hint(tmp_path):
    english = transformers.AutoTokenizer.from_pretrained(MINILM)
    questions = [row["text"] for row in read_csv(some_questions(tmp_path / "q.csv"))]
    assert not splits_into_fragments(english, questions)
    for text in (
        "Warum wurde mir der Betrag zweimal abgebucht?",
        "He olvidado la contraseña y no puedo entrar en la aplicación.",
        "Miksi tililtäni veloitettiin sama ostos kahdesti?",
    ):
        assert splits_into_fragments(english, [text] * 9)


@pytest.mark.hub
def test_real_questions_need_no_other_setting(tmp_path):
    summary = run(tmp_path, "dataset=text", f"dataset.path={some_questions(tmp_path / 'q.csv')}")
    assert (summary["accuracy"] > 0.9, summary["screening_rate"] > 0.2) == (True, True)
    assert (
        len(load_kept_set(tmp_path / "out" / "kept.safetensors").model.encoder.hub["revision"])
        == 40
    )


@pytest.mark.hub
def test_real_images_refit_and_predict_from_files(tmp_path, unpacked):
    photos = some_photos(unpacked, tmp_path / "photos")
    run(
        tmp_path,
        "dataset=image_folder",
        f"dataset.root={photos}",
        f"backbone.name={DINO}",
        "head.dim=null",
        "shift=group",
    )
    refit_from_files(
        config(tmp_path / "refit", f"kept={tmp_path}/out", "class_factors={cat:2}", name="refit")
    )
    model = load_model(tmp_path / "refit" / "out" / "model.safetensors")
    paths = sorted(photos.glob("*/*"))
    assert (model.predict_images(paths) == [path.parent.name for path in paths]).mean() > 0.85
