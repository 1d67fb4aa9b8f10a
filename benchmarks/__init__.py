"""Measurements of rates, speed and memory. `python -m benchmarks --help` runs them."""
