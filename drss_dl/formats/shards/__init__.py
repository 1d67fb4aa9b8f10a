"""Embeddings in many files, or in one that is too large to read whole."""
