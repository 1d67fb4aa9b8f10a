"""The hub models that encode texts."""
