"""Files, folders and shards: reading them, and copying them without some rows."""
