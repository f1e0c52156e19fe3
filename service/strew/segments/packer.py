"""Lets small uploads that arrive together share a segment and a commit."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from strew.catalog import segments
from strew.catalog.database import Catalog
from strew.catalog.records import Bucket, Extent, Scheme
from strew.segments.format import Buffer, Layout
from strew.segments.writer import Writer

log = logging.getLogger(__name__)

# While this many of a bucket's packs are being written, the next one gathers.
_PACKS_IN_FLIGHT = 2


@dataclass
class _Pack:
    chunks: list[Buffer] = field(default_factory=list)
    members: list[tuple[asyncio.Future[Extent], int, int]] = field(default_factory=list)
    size: int = 0


@dataclass
class _Lane:
    waiting: list[_Pack] = field(default_factory=list)
    writers: set[asyncio.Task[None]] = field(default_factory=set)


class Packer:
    """There is no timer: a lone upload goes at once, and packs grow only under load."""

    def __init__(self, catalog: Catalog, writer: Writer, segment_size: int) -> None:
        self._catalog = catalog
        self._writer = writer
        self._segment_size = segment_size
        self._lanes: dict[tuple[str, Scheme], _Lane] = {}

    def add(self, bucket: Bucket, chunks: Sequence[Buffer], size: int) -> asyncio.Future[Extent]:
        key = (bucket.id, bucket.scheme)
        lane = self._lanes.get(key) or self._lanes.setdefault(key, _Lane())
        if not lane.waiting or lane.waiting[-1].size + size > self._segment_size:
            lane.waiting.append(_Pack())
        pack = lane.waiting[-1]
        extent: asyncio.Future[Extent] = asyncio.get_running_loop().create_future()
        pack.members.append((extent, pack.size, size))
        pack.chunks += chunks
        pack.size += size
        if len(lane.writers) < max(_PACKS_IN_FLIGHT, len(lane.waiting)):
            lane.writers.add(asyncio.create_task(self._drain(key, lane)))
        return extent

    async def _drain(self, key: tuple[str, Scheme], lane: _Lane) -> None:
        while lane.waiting:
            await self._write(key[1], lane.waiting.pop(0))
        lane.writers.discard(asyncio.current_task())
        if not lane.writers:
            del self._lanes[key]

    async def _write(self, scheme: Scheme, pack: _Pack) -> None:
        try:
            segment = await self._writer.write(scheme, pack.chunks)
        except Exception as error:
            for extent, _, _ in pack.members:
                if not extent.done():
                    extent.set_exception(error)
            return
        # The members' commits queue behind this, and fail if it does.
        recorded = self._catalog.write_with_next(segments.add, segment, Layout(segment).shard_size)
        recorded.add_done_callback(_log_failure)
        for extent, offset, length in pack.members:
            if not extent.done():
                extent.set_result(Extent(segment.id, offset, length))


def _log_failure(recorded: asyncio.Future[None]) -> None:
    if error := recorded.exception():
        log.warning("A segment could not be recorded: %s", error)
