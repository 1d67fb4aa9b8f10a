"""A last layer that lets each pair of classes vote."""

import torch
from torch import Tensor, nn

from drss_dl.svm.classes import votes


class VotingLayer(nn.Module):
    """One linear score for each pair of classes. Its outputs are votes, one for each class."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        pairs = out_features * (out_features - 1) // 2
        self.weight = nn.Parameter(torch.zeros(pairs, in_features))
        self.bias = nn.Parameter(torch.zeros(pairs))

    def forward(self, embeddings: Tensor) -> Tensor:
        return votes(nn.functional.linear(embeddings, self.weight, self.bias), self.out_features)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"
