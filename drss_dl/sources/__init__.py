"""One folder for each kind of input. Each reads, encodes and exports: see `Source`."""
