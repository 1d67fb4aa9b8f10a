"""Images, and the backbones that encode them."""
