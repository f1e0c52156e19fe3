"""Strew: an S3-compatible object store that codes every object over unlike backends."""
