"""The trainable part of the pipeline: a linear head and a last layer, on cached features."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn


class HeadClassifier(LightningModule):
    """features → `head` → embedding → `classifier` → one score for each class, or one number."""

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        embedding_dim: int = 10,
        lr: float = 1e-3,
        weight_decay: float = 1e-2,
    ) -> None:
        super().__init__()
        self.head = nn.Linear(n_features, embedding_dim)
        self.classifier = nn.Linear(embedding_dim, n_classes)
        self.lr, self.weight_decay = lr, weight_decay

    def forward(self, features: Tensor) -> Tensor:
        scores: Tensor = self.classifier(self.head(features))
        return scores

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        features, targets = batch
        if targets.is_floating_point():
            return nn.functional.huber_loss(self(features)[:, 0], targets)
        return nn.functional.cross_entropy(self(features), targets)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self.lr, weight_decay=self.weight_decay)
