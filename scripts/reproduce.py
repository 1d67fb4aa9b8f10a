"""Redraw the experiments of the paper. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("reproduce")
