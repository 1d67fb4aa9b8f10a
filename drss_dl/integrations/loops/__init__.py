"""Embedding and screening a model's training set, in any training loop."""
