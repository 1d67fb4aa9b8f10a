"""A last layer that lets each pair of classes vote."""

from typing import Any

import torch
from torch import Tensor, nn

from drss_dl.svm.classes import votes

MARK = "holds_pairs"


class VotingLayer(nn.Module):
    """A last layer with one linear score for each pair of classes, whose outputs are votes.

    `install=True` puts one into a model that was fitted in pairs. To load such a model's weights,
    first give it this layer.

    Args:
        in_features: the embedding's width.
        out_features: the number of classes.
    """

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        pairs = out_features * (out_features - 1) // 2
        self.weight = nn.Parameter(torch.zeros(pairs, in_features))
        self.bias = nn.Parameter(torch.zeros(pairs))
        if pairs == out_features:  # or the state would load into an nn.Linear, and mean nonsense
            self.register_buffer(MARK, torch.tensor(True))

    def forward(self, embeddings: Tensor) -> Tensor:
        return votes(nn.functional.linear(embeddings, self.weight, self.bias), self.out_features)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if hasattr(self, MARK):  # which the states of earlier releases lack
            state_dict.setdefault(prefix + MARK, getattr(self, MARK))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"
