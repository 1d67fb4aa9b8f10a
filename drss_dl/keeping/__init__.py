"""The kept set, and the models that are refitted from it."""
