"""What was read, the roster of all samples, and the archive of their embeddings."""
