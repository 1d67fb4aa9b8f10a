"""A last layer that lets each pair of classes vote."""

from typing import Any

import torch
from torch import Tensor, nn

from drss_dl.svm.classes import votes

EARLIER_MARK = "holds_pairs"  # in the states of release 0.3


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

    def forward(self, embeddings: Tensor) -> Tensor:
        return votes(nn.functional.linear(embeddings, self.weight, self.bias), self.out_features)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Three classes have three pairs. With a further axis, no loader fits them to nn.Linear."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if len(self.bias) == self.out_features and not keep_vars:
            for key in (f"{prefix}weight", f"{prefix}bias"):
                destination[key] = destination[key][:, None]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        state_dict.pop(prefix + EARLIER_MARK, None)
        for name, own in self.named_parameters():
            if (given := state_dict.get(prefix + name)) is not None and given.ndim > own.ndim:
                state_dict[prefix + name] = given.squeeze(1)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"
