"""Fit the last layer from a kept set, under new weights. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("refit")
