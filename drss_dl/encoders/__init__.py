"""From raw data to embeddings: backbones, the head, and their cache."""
