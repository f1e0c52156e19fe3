"""Share files: a header, a run of shards, and the header again. See docs/share-files.md."""

from strew.cli.output import Failure


class ShareError(Failure):
    """A file cannot be encoded or decoded. The message names the cause."""
