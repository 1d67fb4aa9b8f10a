"""The search for ranges that a level set confirms."""
