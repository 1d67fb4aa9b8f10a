"""A file is used as it was hashed, copied as it was written, and read later as in training."""

import gzip
import json
import shutil
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from drss_dl import InputError, load_model
from drss_dl.models.text.encoder import TextEncoder
from tests.app.runs import read_csv, run
from tests.datasets import blobs
from tests.formats.test_shards import again, exported, updated

X, Y = blobs(120, 2, separation=3)
QUICK = "rule=sphere", "S=0.002", "lam=2"
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "b", "c", "0", "1"]
TEXTS = [f"{'ab'[n % 2]} {'c ' * (n % 15)}{'ab'[n % 2]}" for n in range(60)]


@pytest.fixture
def text_run(tmp_path):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    own = transformers.BertConfig(vocab_size=10, initializer_range=0.3, **sizes)
    transformers.BertModel(own).save_pretrained(tmp_path / "tiny")
    (tmp_path / "tiny/vocab.txt").write_text("\n".join(WORDS))

    def train(name, lines):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        encoder = f"backbone.name={tmp_path}/tiny"
        return run(
            tmp_path, "dataset=text", f"dataset.path={tmp_path / name}", encoder, *QUICK, "lam=0.01"
        )

    return train


def predicted(folder, name, lines):
    (folder / name).write_text("".join(f"{line}\n" for line in lines))
    again(folder, f"predict={folder / name}")
    return [row["prediction"] for row in read_csv(folder / "2/out/predictions.csv")]


@pytest.mark.parametrize(("name", "mark"), [("t.csv", ","), ("t.txt", "\t")])
def test_a_table_with_no_header_is_read_again_by_position(text_run, tmp_path, name, mark):
    text_run(name, [f"{n % 2}{mark}{text}" for n, text in enumerate(TEXTS)])
    wrong_labels = [f"{1 - n % 2}{mark}{TEXTS[n]}" for n in (8, 9, 10)]
    assert predicted(tmp_path, f"new-{name}", wrong_labels) == ["0", "1", "0"]
    assert len(exported(tmp_path).read_text().splitlines()) <= 60
    assert updated(
        tmp_path / "3",
        f"kept={tmp_path}/out",
        "allow_repeat=true",
        f"add={tmp_path}/new-{name}",
        f"archive={tmp_path / name}",
    )


def test_each_line_of_a_text_file_gets_a_prediction(text_run, tmp_path):
    text_run("t.csv", ["text,label", *(f"{text},{n % 2}" for n, text in enumerate(TEXTS))])
    assert len(predicted(tmp_path, "new.txt", ["Text, a a", "", "Hi, b b", "# b"])) == 4


def test_a_file_that_is_saved_while_it_is_encoded_is_not_misread(text_run, tmp_path, monkeypatch):
    lines, encode = [f"{text},{n % 2}" for n, text in enumerate(TEXTS)], TextEncoder.encode

    def save_and_encode(*arguments):
        (tmp_path / "t.csv").write_text("\n".join(["text,label", *lines[2:], *lines[:2]]))
        return encode(*arguments)

    monkeypatch.setattr(TextEncoder, "encode", save_and_encode)
    text_run("t.csv", ["text,label", *lines])
    listed = read_csv(tmp_path / "out/samples.csv")
    staying = [lines[int(row["id"])] for row in listed if row["keep"] == "True"]
    assert sorted(exported(tmp_path).read_text().splitlines()[1:]) == sorted(staying)
    assert len(staying) < len(lines)


def test_another_vocabulary_is_another_encoder(text_run, tmp_path):
    text_run("t.csv", ["text,label", *(f"{text},{n % 2}" for n, text in enumerate(TEXTS))])
    (tmp_path / "tiny/vocab.txt").write_text("\n".join(WORDS[:5] + WORDS[:4:-1]))
    with pytest.raises(InputError, match="vocabulary"):
        load_model(tmp_path / "out/model.safetensors").predict_texts(["a"])


def test_an_encoder_is_kept_until_its_folder_is_written_to(text_run, tmp_path):
    text_run("t.csv", ["text,label", *(f"{text},{n % 2}" for n, text in enumerate(TEXTS))])
    encoder = load_model(tmp_path / "out/model.safetensors").encoder
    vocabulary, first, expected = tmp_path / "tiny/vocab.txt", encoder.loaded(), encoder.embed("a")
    assert encoder.loaded() is first
    vocabulary.write_text("\n".join(WORDS[:5] + WORDS[:4:-1]))
    with pytest.raises(InputError, match="vocabulary"):
        encoder.embed("a")
    vocabulary.write_text("\n".join(WORDS))
    assert torch.equal(encoder.embed("a"), expected)
    shutil.rmtree(tmp_path / "tiny")
    assert torch.equal(encoder.embed("a"), expected)


def test_rows_to_predict_on_need_no_header_and_no_label(tmp_path):
    np.savetxt(tmp_path / "t.csv", np.c_[Y, X], "%g", ";", header="label;p;q", comments="")
    run(tmp_path, "dataset=table", f"dataset.path={tmp_path}/t.csv", *QUICK)
    for lines in (["3;0", "-3;0"], ["-1;3;0", "1;-3;0"], ["q;p", "0;3", "0;-3"]):
        assert predicted(tmp_path, "new.csv", lines) == ["1", "-1"]


def copy_of(path, *settings):
    summary = run(path.parent, "dataset=table", f"dataset.path={path}", *QUICK, *settings)
    assert summary["n_removable"] > 0
    return exported(path.parent)


def test_a_copy_of_json_spells_its_numbers_as_the_source_does(tmp_path):
    rows = (f'{{"id": 1.{n + 1}, "a": {X[n, 0]:.30f}, "label": {Y[n]}}}' for n in range(120))
    text = f"[{', '.join(rows)}]"
    (tmp_path / "t.json.gz").write_bytes(gzip.compress(text.encode()))
    copy = gzip.decompress(copy_of(tmp_path / "t.json.gz", "dataset.id=id").read_bytes())
    source = json.loads(text, parse_float=str)
    assert all(row in source for row in json.loads(copy, parse_float=str))


def test_a_copy_of_parquet_keeps_its_types_and_codec(tmp_path):
    table = pa.table({"a": X[:, 0].astype(np.float32), "label": Y.astype(np.int8)})
    pq.write_table(table, tmp_path / "t.parquet", compression="zstd")
    copy = pq.ParquetFile(copy_of(tmp_path / "t.parquet"))
    assert copy.schema_arrow == table.schema
    assert copy.metadata.row_group(0).column(0).compression == "ZSTD"


@pytest.mark.parametrize(("save", "method"), [(np.savez, 0), (np.savez_compressed, 8)])
def test_a_copy_of_npz_keeps_its_compression(tmp_path, save, method):
    save(tmp_path / "t.npz", X=X, y=Y)
    members = zipfile.ZipFile(copy_of(tmp_path / "t.npz")).infolist()
    assert {member.compress_type for member in members} == {method}
