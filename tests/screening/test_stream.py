"""Screening rows that stay on disk. A `memory_limit` makes even a small array go that way."""

import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    L2Ball,
    RegionShift,
    audit,
    fit_svm,
    keep,
    refit,
    screen_samples,
)
from drss_dl._support import parallel
from drss_dl.rows import shards, stored_rows
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening import stream
from drss_dl.screening.proof.level_set.ranges import LevelSet
from drss_dl.screening.working_set import WorkingSet
from tests.datasets import LOSSES, SHIFTS, awkward_problems, blobs, clusters
from tests.oracle import assert_safe

QUICK = {"advice": False, "effort": 0.1}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(stored_rows, "SHARD_VALUES", 3000)
    monkeypatch.setattr(stored_rows, "SMALL_VALUES", 0)
    monkeypatch.setattr(shards, "BATCH_VALUES", 1000)
    monkeypatch.setattr(stream, "FIRST_VALUES", 600)


def mapped(X, folder, mode="r"):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode=mode)


@given(awkward_problems(), st.sampled_from(list(SHIFTS)), st.sampled_from(LOSSES), st.floats(0, 1))
def test_no_streamed_removal_is_wrong(problem, kind, loss, size):
    X, y, weights, lam = problem
    shift = SHIFTS[kind](size, y)
    assert_safe(screen_samples(X, y, lam, shift, weights, loss, memory_limit=1, **QUICK), X, y)


CASES = {
    "classes": (lambda y: GroupShift(y, 0.5, 2), {}),
    "outside the nominal weights": (lambda y: GroupShift(y, [2, 0.1], [3, 0.2]), {}),
    "squared": (lambda y: GroupShift(y, 0.5, 2), {"loss": "squared_hinge"}),
    "box": (lambda y: Box(0.9, 1.1), {"class_weight": {1: 2}}),
    "ball": (lambda y: L2Ball(1), {}),
    "regions": (lambda y: RegionShift(7, 0.8, 1.25), {}),
    "sphere": (lambda y: L2Ball(0.5), {"rule": "sphere"}),
    "paper": (lambda y: L2Ball(0.5), {"rule": "paper"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_certificate_in_memory(case, tmp_path):
    (X, y), (shift, options) = blobs(2000, 4, separation=2), CASES[case]
    X = X.astype(np.float16)
    own, other = (
        screen_samples(rows, y, 20, shift(y), advice=False, **options)
        for rows in (mapped(X, tmp_path), X)
    )
    assert own.rate > 0.1
    assert own.rate == pytest.approx(other.rate, abs=0.01)
    assert own.paper_rate == pytest.approx(other.paper_rate, abs=0.001)
    assert own.fingerprint == other.fingerprint
    torch.testing.assert_close(own.margins, other.margins, atol=1e-4, rtol=0)
    assert audit(own, X, y, targets=32).violations == 0


@pytest.mark.parametrize("shift", [lambda y: GroupShift(y, 0.5, 2), lambda y: Box(0.95, 1.05)])
def test_the_scan_alone_is_safe_and_holds_few_rows(shift, tmp_path, monkeypatch):
    (X, y), sizes, task = blobs(3000, 4, separation=2), [], WorkingSet.task
    monkeypatch.setattr(stream, "WORTH_REFINING", 2)
    monkeypatch.setattr(WorkingSet, "task", lambda own: sizes.append(own.held.sum()) or task(own))
    order = y.argsort(kind="stable")  # as files often are
    X, y = X[order], y[order]
    certificate = screen_samples(mapped(X, tmp_path), y, 20, shift(y), **QUICK)
    assert certificate.rate > 0.7
    assert max(sizes) < 1000
    assert_safe(certificate, X, y, targets=2, draws=2)


@pytest.mark.parametrize("shift", [RegionShift(20, 0.7, 1.4), Box(0.9, 1.1)], ids=repr)
def test_a_tight_limit_costs_little_of_the_rate(shift):
    X, y = blobs(2000, 6, separation=2)
    tight, roomy = (
        screen_samples(X, y, 10, shift, memory_limit=gb, advice=False) for gb in (6e-4, None)
    )
    assert tight.rate > roomy.rate - 0.08 > 0.6
    assert audit(tight, X, y, targets=16).violations == 0


def test_a_scan_that_searches_keeps_to_one_thread(monkeypatch):
    """A level set remembers the rows of its latest search, and its budget."""
    threads, searched = set(), LevelSet.searched

    def watched(*terms):
        threads.add(threading.current_thread())
        return searched(*terms)

    monkeypatch.setattr(LevelSet, "searched", watched)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    screen_samples(*blobs(2000, 6, separation=2), 10, Box(0.9, 1.1), memory_limit=6e-4, **QUICK)
    assert threads == {threading.current_thread()}


def test_rows_that_the_first_rounds_missed_are_found(tmp_path, monkeypatch):
    X, y = blobs(600, 3, separation=1)

    def gather_too_few(self, method):
        self.working.fetch(torch.arange(600) < 10)
        return [0.05]

    monkeypatch.setattr(stream.Stream, "_gather", gather_too_few)
    certificate = screen_samples(mapped(X, tmp_path), y, 5, GroupShift(y, 0.5, 2), **QUICK)
    assert certificate.rate > screen_samples(X, y, 5, certificate.shift, **QUICK).rate - 0.01 > 0.2
    assert_safe(certificate, X, y)


def test_wide_rows_are_solved_by_sweeps(tmp_path, monkeypatch):
    X, y = blobs(4000, 140, separation=2.5)
    monkeypatch.setattr(stream, "WORTH_REFINING", 2)
    monkeypatch.setattr("drss_dl.screening.search.pairs.rectangles.MAX_ROWS", 0)
    monkeypatch.setattr("drss_dl.svm.choice.SWEEP_WORK", 0)
    monkeypatch.setattr(shards, "BATCH_VALUES", 10**5)
    monkeypatch.setattr(stored_rows, "SHARD_VALUES", 10**5)
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(3))
    certificate = screen_samples(mapped(X / 12, tmp_path), y, 1, GroupShift(y, 0.5, 2), **QUICK)
    found = audit(certificate, X / 12, y, targets=16)
    assert found.violations == 0
    assert certificate.rate > found.ceiling - 0.1


@pytest.mark.parametrize("scheme", ["ovo", "ovr"])
def test_many_classes_keep_and_refit(scheme, tmp_path):
    X, y = clusters(4, 300, spread=4)
    rows, shift = mapped(X, tmp_path), GroupShift(y, 0.8, 1.25)
    certificate = screen_samples(rows, y, 10, shift, multi_class=scheme, **QUICK)
    kept, other = (keep(certificate, own, y, reserve=0.01) for own in (rows, X))
    assert certificate.rate > 0.5
    assert torch.equal(kept.indices, other.indices)
    assert torch.equal(kept.embeddings, other.embeddings)
    assert (kept.embedding_digest, kept.model.assurance) == (other.embedding_digest, "certified")
    roomy = keep(certificate, rows, y, share=0.7)
    for model, lam, factor in [
        (refit(kept, class_factors={0: 1.2}), 10, 1.2),
        (refit(roomy, lam=9.9), 9.9, 1),
    ]:
        full = fit_svm(X, y, lam, np.where(y == 0, factor, 1), multi_class=scheme)
        torch.testing.assert_close(model.coef, full.coef, atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="fingerprint"):
        keep(certificate, rows[::-1], y)


def test_an_automatic_lam_comes_from_a_sample(tmp_path):
    X, y = blobs(1500)
    certificate = screen_samples(mapped(X, tmp_path), y, "auto", Box(1, 1), **QUICK)
    assert (certificate.last_layer(None).predict(X) == y).mean() > 0.9


def test_a_working_set_over_the_limit_is_refused_with_its_size(tmp_path, monkeypatch):
    X, y = blobs(3000, 10, separation=0.2)
    monkeypatch.setattr(stream, "screen_problems", None)  # it does not get that far
    with pytest.raises(InputError, match=r"hold 2,\d+ rows.* about 0.001\d* GB.* is 0.0005 GB"):
        screen_samples(mapped(X, tmp_path), y, 1, Box(0.9, 1.1), memory_limit=0.0005)


def test_a_bad_value_is_named_by_file_and_row(tmp_path):
    X, y = blobs(2500)
    X[2345, 1] = np.nan
    with pytest.raises(InputError, match=r"X.npy holds nan at row 2345, column 1"):
        screen_samples(mapped(X, tmp_path), y, 1, Box(0.9, 1.1))


@pytest.mark.parametrize("fault", ["changed", "cut short"])
def test_a_file_that_changes_between_scans_stops_the_run(fault, tmp_path, monkeypatch):
    (X, y), scan = blobs(2500), WorkingSet.scan
    rows = mapped(X, tmp_path, "r+")

    def scan_and_spoil(*arguments):
        found = scan(*arguments)
        if fault == "changed":
            rows[-1, 0] += 1
        else:
            os.truncate(tmp_path / "X.npy", 5000)
        return found

    monkeypatch.setattr(WorkingSet, "scan", scan_and_spoil)
    with pytest.raises(InputError, match=rf"X.npy .*{fault}"):
        screen_samples(rows, y, 1, Box(0.9, 1.1))


@pytest.mark.parametrize("view", [np.s_[:], np.s_[1700:], np.s_[::2], np.s_[:, 1:]])
def test_a_worker_is_sent_the_place_of_its_rows(view, tmp_path):
    X = blobs(2500)[0]
    sent = [pickle.dumps(shard) for shard in StoredRows.of(mapped(X, tmp_path)[view]).shards]
    read = [batch for shard in sent for batch in pickle.loads(shard).batches()]
    np.testing.assert_array_equal(torch.cat(read), X[view])
    assert max(map(len, sent)) < 1000 or not X[view].flags.c_contiguous


def dying_once(shard, flag):
    driver = os.getpid()

    @dataclass
    class Dying:  # defined here, so that workers get it by value
        name, first_row = shard.name, 0

        def __len__(self):
            return len(shard)

        def batches(self):
            for batch in shard.batches():
                if os.getpid() != driver and not Path(flag).exists():
                    Path(flag).touch()
                    os.kill(os.getpid(), signal.SIGKILL)
                yield batch

    return Dying()


def assert_same_despite_a_killed_worker(n_jobs, folder):
    X, y = blobs(3000, separation=2)
    rows = StoredRows.of(mapped(X, folder))
    rows = StoredRows(
        [rows.shards[0], dying_once(rows.shards[1], folder / "died"), rows.shards[2]], 3
    )
    here, there = (
        screen_samples(rows, y, 10, Box(0.9, 1.1), n_jobs=own, **QUICK) for own in (None, n_jobs)
    )
    assert (folder / "died").exists()
    assert here.rate > 0.5
    assert torch.equal(here.removable, there.removable)
    assert torch.equal(here.margins, there.margins)
    rows = mapped(X, folder)
    (folder / "X.npy").unlink()  # this process still sees it
    with pytest.raises(InputError, match=r"^The shard .*X.npy is missing"):
        screen_samples(rows, y, 10, Box(0.9, 1.1), n_jobs=n_jobs, **QUICK)


@pytest.mark.thorough
def test_local_processes(tmp_path):
    assert_same_despite_a_killed_worker(2, tmp_path)


@pytest.mark.thorough
def test_ray_tasks(local_ray, tmp_path):
    local_ray.init(
        address="local", num_cpus=2, include_dashboard=False, _node_ip_address="127.0.0.1"
    )
    try:
        assert_same_despite_a_killed_worker("ray", tmp_path)
    finally:
        local_ray.shutdown()
