"""The commands: a config goes in, files come out."""
