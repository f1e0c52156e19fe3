"""Reproduces the results of the papers behind the codes. See docs/papers.md."""
