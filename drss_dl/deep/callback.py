"""A released import path."""

from drss_dl.integrations.lightning.callback import DRSSCallback

__all__ = ["DRSSCallback"]
