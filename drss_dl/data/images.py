"""A released import path."""

from drss_dl.sources.images.pictures import ImageArray, ImageFiles, Images

__all__ = ["ImageArray", "ImageFiles", "Images"]
