"""What every part uses: errors, checks of input, files, rounding and torch's global state."""
