"""A released import path."""

from drss_dl.sources.images.builtin import cifar10, digits

__all__ = ["cifar10", "digits"]
