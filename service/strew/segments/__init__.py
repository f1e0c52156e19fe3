"""The shard format, placement, backend health, the writer and the reader."""
