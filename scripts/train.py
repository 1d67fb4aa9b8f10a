"""Fine-tune, solve the last layer and certify the removable samples. Try --help."""

from drss_dl.app.train import main

if __name__ == "__main__":
    main()
