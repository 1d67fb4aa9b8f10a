"""A run's folder: staged whole, switched once, and read back."""
