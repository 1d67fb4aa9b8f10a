"""The recipe of docs/architecture.md for a new kind of input: here, a file of tunes."""

import hashlib
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import torch

from drss_dl import Run
from drss_dl.models.encoder import ENCODERS, Encoder, Fitted
from drss_dl.rows.copies import first_copies
from drss_dl.runs import defaults
from drss_dl.samples.hashes import content_keys
from drss_dl.samples.kinds import KINDS
from drss_dl.samples.samples import Part, Samples

CONFIG = """# @package _global_
dataset: {kind: tunes, path: null, split: null}
head: {dim: null}
"""


def read(source, layout):
    labels, tunes = zip(*(line.split() for line in source.read_text().splitlines()), strict=True)
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    part = Part(len(tunes), "tunes", str(source), layout.pack(), digest)
    return Samples(part, np.array(labels) if layout.is_labelled else None, tunes)


def identify(samples):
    digests = (hashlib.sha256(tune.encode()).digest() for tune in samples.inputs)
    return content_keys(digests), first_copies(samples.inputs)


def copy(pieces, target):
    lines = [
        f"{labels.get(row, samples.labels[row])} {samples.inputs[row]}\n"
        for samples, stays, labels in pieces
        for row in np.flatnonzero(stays)
    ]
    return bool(target.write_text("".join(lines)))


def features_of(backbone, tunes):
    return torch.tensor([[tune.count(note) / 10 for note in "abc"] for tune in tunes])


def features(backbone, inputs, rows, work):
    return features_of(backbone, [inputs[row] for row in rows])


def fit(samples, recipe, work):
    encoder = Encoder("notes", None, 0, "counts", kind="tunes")
    return Fitted(encoder, features_of(None, samples.inputs))


def restore(encoder, location, device):
    return SimpleNamespace(identity="counts", network=None)


def write_tunes(path, count, seed):
    random, shares = np.random.default_rng(seed), {"low": [0.6, 0.2, 0.2], "high": [0.2, 0.2, 0.6]}
    names = list(shares) * (count // 2)
    tunes = ("".join(random.choice(list("abc"), 30, p=shares[name])) for name in names)
    path.write_text("".join(f"{a} {b}\n" for a, b in zip(names, tunes, strict=True)))
    return path


def test_two_modules_and_a_config_make_a_whole_run(tmp_path, monkeypatch):
    configs = shutil.copytree(defaults.CONFIGS, tmp_path / "conf")
    (configs / "dataset/tunes.yaml").write_text(CONFIG)
    monkeypatch.setattr(defaults, "CONFIGS", configs)
    monkeypatch.setitem(sys.modules, "tunes", SimpleNamespace(**globals()))
    for table in (KINDS, ENCODERS):
        monkeypatch.setitem(table, "tunes", "tunes")
    first, second = write_tunes(tmp_path / "a", 100, 0), write_tunes(tmp_path / "b", 20, 1)
    run = Run.train(first, tmp_path / "run", kind="tunes", lam=1, cache_dir=tmp_path, S=0.1)
    run = run.update(second, forget=[0])
    assert (run.summary["n_train"], run.certificate.rate > 0.5) == (119, True)
    assert run.predict(second)["prediction"].to_pylist()[:2] == ["low", "high"]
    assert run.model.encoder.embed(["aab"]).shape == (1, 3)
    assert len(run.export(tmp_path / "fewer").read_text().splitlines()) == len(run.kept)
