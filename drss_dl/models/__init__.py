"""A fitted model, and all that turns an input into its embedding."""
