"""Keys, grants and access decisions."""
