"""The benchmarks' own machinery. No time is asserted."""

import numpy as np
import pytest
import torch

from benchmarks import host_reads, labels, peers, shortcuts, solvers
from benchmarks.common import Setting, interleaved, load_set
from benchmarks.leave_one_out import without_each
from drss_dl import L2Ball, Screener
from tests.datasets import SHARED, blobs, clusters

SETTING = Setting(SHARED, torch.device("cpu"))


def test_the_two_sides_take_turns():
    calls = []
    interleaved([lambda: calls.append("a"), lambda: calls.append("b")], 2, turns=(2, 1))
    assert "".join(calls) == "aabaab"


def test_the_papers_own_method_gives_the_same_verdicts():
    (anchor,) = Screener(*blobs(200), 30).anchors(L2Ball(1))
    removable = shortcuts.by_our_checker(anchor)
    assert 0 < removable.sum() < (anchor.spare > 0).sum()
    assert torch.equal(shortcuts.by_eigendecomposition(anchor), removable)


@pytest.mark.parametrize(
    ("data", "weights", "name"),
    [
        (blobs(), None, "LIBLINEAR"),
        (blobs(50), np.random.default_rng(0).uniform(0.5, 2, (3, 50)), "LIBLINEAR in a loop"),
        (clusters(3), None, "LIBLINEAR in a loop"),
    ],
)
def test_liblinear_is_brought_to_the_same_accuracy(data, weights, name):
    (pair,) = solvers.compare("blobs", *data, 1, weights, SETTING, 1, ["LIBLINEAR"])
    assert pair.peer == name


def test_a_peer_that_stops_short_is_marked(monkeypatch):
    monkeypatch.setattr(peers, "MOST_PASSES", 1)
    assert "stopped short" in peers.tuned("LIBLINEAR", [peers.Problem(*blobs(), 1)]).name


def test_reads_are_told_from_other_calls():
    values = torch.arange(3.0)
    with host_reads.Counter() as counter:
        (values + 1).sum().item()
        values[values > 0].tolist()
    assert (counter.calls, counter.reads) == (6, 3)


@pytest.mark.shared
def test_a_refit_on_synthetic_samples_uses_a_small_share():
    assert float(shortcuts.refit_pair(SETTING, 3000).work.split()[3].rstrip("%")) < 50


def test_a_rule_that_is_left_out_is_missed():
    rows = list(without_each("blobs", Screener(*blobs(200), 1).anchors(L2Ball(0.5))))
    assert rows[-1][1] == "level_set"
    assert float(rows[-1][2]) < float(rows[-1][3]) - 0.2


@pytest.mark.shared
def test_about_as_many_flipped_labels_are_caught_as_by_logistic_regression():
    ours, theirs = labels.caught(*load_set("cifar10_dinov2", SHARED), seed=0)
    assert ours > theirs - 0.05 > 0.7
