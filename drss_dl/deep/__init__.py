"""Other people's training loops: the callback and the embedding pass."""
