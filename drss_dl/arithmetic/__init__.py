"""The part of the checker that shifts use too: bounds on rounding, and spectra."""
