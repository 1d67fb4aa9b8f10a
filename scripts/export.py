"""Copy the data without the samples that can go. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("export")
