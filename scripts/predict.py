"""Classify new samples with a model. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("predict")
