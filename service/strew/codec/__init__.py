"""The codes, free of I/O."""
