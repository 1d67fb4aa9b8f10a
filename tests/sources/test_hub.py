"""Hub models: small random ones in folders, and the real ones where the hub answers."""

import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from drss_dl import InputError, load_kept_set, load_model
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from drss_dl.sources.hub import HubModel
from drss_dl.sources.images.hub_backbone import HubBackbone
from drss_dl.sources.text.encoder import TextEncoder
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
    asked = kept, f"add={path}", f"predict={tmp_path}/new.txt", f"backbone.weights={moved}"
    model = refit_from_files(config(tmp_path / "refit", *asked, name="refit"))
    expected = model.predict_texts(["parcel came early, again", "# late"], moved).tolist()
    assert [
        row["prediction"] for row in read_csv(tmp_path / "refit/out/predictions.csv")
    ] == expected
    (moved / "config.json").write_text((moved / "config.json").read_text() + " ")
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
        HubModel(str(tiny)).network()
    (tiny / "model.safetensors").unlink()
    torch.save(state, tiny / "pytorch_model.bin")
    with pytest.raises(InputError, match="could run code"):
        HubModel(str(tiny)).digest()


def test_with_no_network_and_no_copy_it_says_what_to_do(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="name=FOLDER"):
        HubModel("nobody/nothing")


@pytest.mark.hub
def test_text_embeddings_are_those_of_sentence_transformers():
    library = pytest.importorskip("sentence_transformers")
    texts = ["Where is my card?", "", "ünïcode " * 400, "a b c"]
    found = TextEncoder(HubModel(MINILM), None, CPU, "fp32").encode(texts)
    np.testing.assert_allclose(
        found.values, library.SentenceTransformer(MINILM, device="cpu").encode(texts), atol=1e-5
    )
    assert found.n_cut == 1


@pytest.mark.hub
def test_image_features_are_those_of_transformers():
    image = Image.fromarray(np.random.default_rng(0).integers(0, 255, (50, 80, 3), dtype=np.uint8))
    own = HubBackbone(HubModel(DINO), CPU, "fp32")
    expected = transformers.pipeline("image-feature-extraction", DINO, device="cpu")(
        image, pool=True
    )
    np.testing.assert_allclose(own.features([own.resize(image)]), expected, atol=1e-4)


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
