"""The backbones that encode images."""
