"""Matrices that stay on disk, in shards that are read a batch at a time."""
