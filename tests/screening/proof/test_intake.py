"""Taking proposals in."""

import torch

from drss_dl.screening.proof.proposals import LARGEST, feasible_dual, finite, first_mentions, shares
from drss_dl.svm.losses import get_loss


def test_proposals_become_finite_and_feasible():
    bad = torch.tensor([torch.nan, -3, 0.5, torch.inf])
    assert finite(bad, 4).tolist() == [0, -3, 0.5, LARGEST]
    assert feasible_dual(bad, get_loss("squared_hinge"), 4).tolist() == [0, 0, 0.5, LARGEST]
    assert shares(bad, 4).tolist() == [0, 0, 0.5, 1]
    assert first_mentions(torch.tensor([[2, 0, 2, 2, 1]])).sum() == 3
