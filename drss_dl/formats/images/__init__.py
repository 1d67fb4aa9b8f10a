"""Labelled images, in folders, in tables and in the built-in sets."""
