"""Places that keep shards."""
