"""A released import path."""

from drss_dl.sources.images.folders import image_folder

__all__ = ["image_folder"]
