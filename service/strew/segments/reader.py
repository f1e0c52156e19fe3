"""Streams extents, reading ahead while there is memory to spare."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import AsyncGenerator, Iterator, Sequence

from strew.catalog import segments, store
from strew.catalog.database import Catalog
from strew.catalog.records import Extent, Segment, ShardState
from strew.catalog.statements import Transaction
from strew.errors import StrewError, give_up
from strew.segments.backends import Backends
from strew.segments.encryption import Keyring
from strew.segments.fetch import Fetch, Unreadable
from strew.segments.format import Buffer, Layout
from strew.segments.memory import Budget
from strew.threads import Threads

log = logging.getLogger(__name__)

# A window is what one fetch reads. The small one is for when memory is short.
_WINDOW = 8 << 20
_SMALL_WINDOW = 256 << 10
_WINDOWS_AHEAD = 2
_PIECE = 256 << 10
_MOVES_TO_FOLLOW = 3


class Reader:
    def __init__(
        self,
        catalog: Catalog,
        backends: Backends,
        keyring: Keyring,
        budget: Budget,
        cpu: Threads,
        counts: Counter[str],
    ) -> None:
        self._catalog = catalog
        self._backends = backends
        self._keyring = keyring
        self._budget = budget
        self._cpu = cpu
        self._counts = counts
        self._reporting: set[str] = set()

    async def stream(
        self, extents: Sequence[Extent], known: Segment | None = None
    ) -> AsyncGenerator[bytes, None]:
        """The extents' bytes, in pieces. `known` saves looking one segment up again."""
        windows = self._windows(extents)
        ahead: deque[tuple[int, asyncio.Task[list[Buffer]]]] = deque()
        try:
            while True:
                while not ahead or (len(ahead) <= _WINDOWS_AHEAD and self._budget.roomy):
                    if (window := next(windows, None)) is None:
                        break
                    await self._budget.take(window.length)
                    ahead.append((window.length, asyncio.create_task(self.read(window, known))))
                if not ahead:
                    return
                for piece in _pieces(await ahead[0][1]):
                    yield piece
                self._budget.give(ahead.popleft()[0])
        finally:
            for length, task in ahead:
                give_up(task)
                self._budget.give(length)

    async def read(self, extent: Extent, known: Segment | None = None) -> list[Buffer]:
        """One extent's bytes. Its segment may be moved, or its backends reloaded, meanwhile."""
        segment = known if known and known.id == extent.segment else await self._find(extent)
        for _ in range(_MOVES_TO_FOLLOW):
            backends = self._backends.by_name  # A reload makes a new one.
            try:
                return await self._read(segment, extent)
            except Unreadable:
                tried, segment = segment, await self._find(extent)
                moved = _shard_names(segment) != _shard_names(tried)
                if not moved and self._backends.by_name is backends:
                    raise
        return await self._read(segment, extent)

    async def stored_blocks(
        self, layout: Layout, blocks: range, traffic: Counter[str] | None = None
    ) -> list[memoryview]:
        """Data blocks, checked but still encrypted. Damage met on the way is queued for repair."""
        fetch = Fetch(layout, blocks, self._backends, self._cpu)
        try:
            return await fetch.run()
        finally:
            self._counts["degraded_reads"] += fetch.rebuilt
            if traffic is not None:
                traffic.update(fetch.bytes_asked())
            if fetch.findings:
                self._report(layout.segment, fetch)

    async def _read(self, segment: Segment, extent: Extent) -> list[Buffer]:
        layout, cipher = Layout(segment), self._keyring.cipher(segment)
        first, skip = divmod(extent.offset, layout.payload)
        last, final = divmod(extent.offset + extent.length - 1, layout.payload)
        numbers = range(first, last + 1)
        stored = await self.stored_blocks(layout, numbers)
        blocks: list[Buffer] = [*(map(cipher.decrypt, numbers, stored) if cipher else stored)]
        blocks[-1] = blocks[-1][: final + 1]
        blocks[0] = blocks[0][skip:]
        return blocks

    async def _find(self, extent: Extent) -> Segment:
        segment = await self._catalog.lookup(segments.find, extent.segment)
        if segment is None:
            raise StrewError("ServiceUnavailable", "The object was deleted while it was read.")
        return segment

    def _windows(self, extents: Sequence[Extent]) -> Iterator[Extent]:
        largest = max(_SMALL_WINDOW, min(_WINDOW, self._budget.total // 8))
        for segment, offset, length in extents:
            while length:
                size = min(length, largest if self._budget.roomy else _SMALL_WINDOW)
                yield Extent(segment, offset, size)
                offset, length = offset + size, length - size

    def _report(self, segment: Segment, fetch: Fetch) -> None:
        self._counts["mends"] += fetch.mends
        news = {
            index: state
            for index, state in fetch.findings.items()
            if segment.shards[index].state not in (state, "damaged")
        }
        if not news or segment.id in self._reporting:
            return
        log.warning("Segment %s has shards to repair: %s", segment.id, news)
        self._counts["damaged_shards"] += len(news)

        def reported(outcome: asyncio.Future[None]) -> None:
            self._reporting.discard(segment.id)
            outcome.exception()  # If it failed, the next read or scrub finds the damage again.

        self._reporting.add(segment.id)
        self._catalog.write(record_findings, segment, news, fetch.mends).add_done_callback(reported)


def record_findings(
    tx: Transaction, segment: Segment, states: dict[int, ShardState], mends: int
) -> None:
    segments.mark(tx, segment, states)
    if mends:
        store.count_mends(tx, mends)


def _shard_names(segment: Segment) -> list[str]:
    return [shard.attempt for shard in segment.shards]


def _pieces(blocks: list[Buffer]) -> Iterator[bytes]:
    step = max(1, _PIECE // max(map(len, blocks)))
    for start in range(0, len(blocks), step):
        yield b"".join(blocks[start : start + step])
