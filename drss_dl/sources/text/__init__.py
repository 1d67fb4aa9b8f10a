"""Texts in a table, and the hub models that encode them."""
