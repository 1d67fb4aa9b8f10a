"""`Run`, and its folder, its evaluation and its report."""
