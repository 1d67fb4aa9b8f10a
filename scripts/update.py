"""Add, correct and forget samples of a run. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("update")
