"""Images, tables and splits."""
