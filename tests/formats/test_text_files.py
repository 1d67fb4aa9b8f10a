"""Text as people keep it. The files, and the right result for each, are the shared cases."""

import re
from collections import Counter

import pandas as pd
import pytest
import torch

from drss_dl import InputError, load_kept_set, refit
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from tests.app.runs import config, read_csv, run, write_images
from tests.datasets import SHARED
from tests.formats.test_shards import updated

CASES = SHARED.parent / "cases" / "texts"
THREE = ["food", "tech", "travel"]
QUICK = "rule=sphere", "lam=0.01", "S=0.001"
pytestmark = pytest.mark.shared


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    transformers, folder = pytest.importorskip("transformers"), tmp_path_factory.mktemp("encoder")
    text = "".join(path.read_text("latin1") for path in CASES.glob("*.csv")).lower()
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(set(re.findall("[a-z]+", text)))]
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 1}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(
        folder
    )
    (folder / "vocab.txt").write_text("\n".join(words))
    return folder


@pytest.fixture
def train(tmp_path, encoder):
    own = "dataset=text", f"backbone.name={encoder}", *QUICK
    return lambda name, *more: run(tmp_path, *own, f"dataset.path={CASES / name}", *more)


def listed(folder):
    return read_csv(folder / "out/samples.csv")


def copied(folder, name):
    return export(config(folder, f"kept={folder}/out", f"to={folder}/copy-{name}", name="export"))


def refitted(folder, *settings):
    return refit_from_files(config(folder / "2", f"kept={folder}/out", *settings, name="refit"))


@pytest.mark.parametrize(
    ("name", "setting", "count", "classes", "said"),
    [
        ("quotes_swallow_rows.tsv", "", 36, THREE, ""),
        ("quote_opens_text.tsv", "", 36, THREE, ""),
        ("label_named_question.csv", "", 36, ["complaint", "question", "request"], ""),
        ("minus_one.parquet", "", 31, THREE, "Left out 5 of 36"),
        ("class_names.parquet", "", 36, THREE, ""),
        ("title_body.csv", "", 36, THREE, "dataset.text=[title,text]"),
        ("title_body.csv", "dataset.text=[title,text]", 36, THREE, "['title', 'text']"),
        ("title_body_no_header.csv", "dataset.text=[1,2]", 36, ["1", "2", "3"], ""),
        ("pair.csv", "", 36, ["fits", "misses"], "'answer' are not used"),
        ("duplicates.csv", "", 144, ["a", "b"], ""),
        ("thai.csv", "", 24, ["neg", "pos"], "backbone.name"),
        ("zero_one_no_header.csv", "", 24, ["0", "1"], ""),
        ("fasttext.txt", "", 36, THREE, ""),
        ("class_folders", "", 18, THREE, ""),
        ("control_character.csv", "", 36, THREE, ""),
        ("latin1_symbols.csv", "dataset.encoding=cp1252", 36, THREE, ""),
        ("blank_line.txt", f"dataset.labels={CASES}/blank_line_labels.txt", 36, THREE, "1 of the"),
        ("unlabelled_rows.csv", "", 32, THREE, "Left out 4 of 36"),
        ("label_by_suffix.csv", "", 36, THREE, "'topic_label'"),
    ],
)
def test_rows_and_classes(train, tmp_path, caplog, name, setting, count, classes, said):
    with caplog.at_level("INFO"):
        summary = train(name, *setting.split())
    assert (len(listed(tmp_path)), list(summary["classes"])) == (count, classes)
    assert said in caplog.text
    staying, copy = sum(row["keep"] == "True" for row in listed(tmp_path)), copied(tmp_path, name)
    if "labels" not in setting:
        again = f"add={copy}", *["dataset.id=false"] * ("suffix" in name)  # the run has its ids
        grown = updated(tmp_path, *again, "allow_repeat=true", f"archive={CASES / name}")
        assert len(grown.kept.roster) == count + staying


@pytest.mark.parametrize(
    ("name", "sizes"), [("split_column.csv", [27, 9]), ("splits.json", [24, 6, 6])]
)
def test_a_split_of_the_files_own(train, tmp_path, name, sizes):
    summary = train(name)
    assert list(Counter(row["split"] for row in listed(tmp_path)).values()) == sizes
    train(copied(tmp_path, name))
    assert len(listed(tmp_path)) == 36 - summary["n_train"] + summary["n_kept"]


@pytest.mark.parametrize(
    ("name", "later", "count"),
    [
        ("zero_one_no_header.csv", "zero_one_test.csv", 6),
        ("label_tab_text.txt", "label_tab_text_test.txt", 9),
        ("base.csv", "predict.txt", 4),
    ],
)
def test_a_later_file_is_read_by_its_texts(train, tmp_path, name, later, count):
    train(name)
    model = refitted(tmp_path, f"predict={CASES / later}")
    texts = [re.split("[,\t]", line)[-1] for line in (CASES / later).read_text().splitlines()]
    found = [row["prediction"] for row in read_csv(tmp_path / "2/out/predictions.csv")]
    assert (found, len(found)) == (list(map(str, model.predict_texts(texts))), count)


def test_the_copies_of_a_text_share_its_split(train, tmp_path):
    train("duplicates.csv")
    texts = pd.read_csv(CASES / "duplicates.csv").text
    pairs = {(texts[int(row["id"])], row["split"]) for row in listed(tmp_path)}
    assert len(pairs) == texts.nunique() < len(texts)


def test_lists_of_labels_are_refused(train, tmp_path):
    pd.read_json(CASES / "multi.jsonl", lines=True).to_parquet(tmp_path / "multi.parquet")
    for name in ("multi.jsonl", tmp_path / "multi.parquet"):
        with pytest.raises(InputError, match="several labels"):
            train(name)


def test_a_named_class_keeps_its_number(train, tmp_path):
    train("class_names.parquet", "shift.only=[1]", "class_weight={2:3}", "S=1")
    kept = load_kept_set(tmp_path / "out/kept.safetensors")
    assert kept.shift.high.tolist() == [1, 1, 2]
    assert kept.class_weights[1] == 3 * kept.class_weights[0]
    by_number, by_name = (refit(kept, class_factors={own: 2}) for own in (1, "travel"))
    assert torch.equal(by_number.coef, by_name.coef)


@pytest.mark.parametrize("name", ["r_rownames.csv", "hash_ids.csv"])
def test_tables_whose_rows_have_names(tmp_path, name):
    summary = run(tmp_path, "dataset=table", f"dataset.path={CASES / name}", *QUICK)
    assert (summary["n_features"], summary["n_train"]) == (2, len(pd.read_csv(CASES / name)))


def test_one_hot_labels(tmp_path):
    images = "dataset=image_folder", "backbone=pixels", "dataset.image_size=2", "head.dim=null"
    summary = run(tmp_path, *images, f"dataset.path={CASES}/one_hot/_classes.csv", *QUICK)
    assert (list(summary["classes"]), len(listed(tmp_path))) == (["Blue", "Green", "Red"], 12)


@pytest.mark.parametrize("kind", ["text", "table", "images"])
def test_a_test_set_of_ones_own(train, tmp_path, kind):
    if kind == "text":
        summary = train("zero_one_no_header.csv", f"dataset.test={CASES}/zero_one_test.csv")
    elif kind == "table":
        pd.read_csv(path := CASES / "hash_ids.csv")[:6].to_csv(tmp_path / "t.csv", index=False)
        summary = run(
            tmp_path,
            "dataset=table",
            f"dataset.path={path}",
            f"dataset.test={tmp_path}/t.csv",
            *QUICK,
        )
    else:
        write_images(tmp_path / "test", count=3)
        own = f"dataset.test={tmp_path}/test", "dataset.split=auto"
        summary = run(tmp_path, *write_images(tmp_path / "all"), *own, *QUICK)
    splits = Counter(row["split"] for row in listed(tmp_path))
    assert splits == {"train": summary["n_train"], "test": 6}
    assert (summary["n_scored"], summary["accuracy_method"]) == (6, "the test split")
    assert refitted(tmp_path, "lam=50").assurance == "checked"
    assert copied(tmp_path, "fewer").exists()
