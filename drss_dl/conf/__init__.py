"""Hydra config groups. A package, so that Hydra finds them once installed."""
