"""Fine-tune, solve the last layer and certify the removable samples. Try --help."""

from drss_dl.app.cli import run

if __name__ == "__main__":
    run("train")
