"""The `strew` command."""
