"""Losses, kernels and the batched solvers."""
