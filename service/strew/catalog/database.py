"""Runs catalog functions from the event loop.

A catalog function takes a Transaction and does no other I/O. Writes are serial across the
whole store, on either database, so a function can check and then act without further locks.
Writes that arrive together share one commit.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from strew.catalog.engines import open_database
from strew.catalog.migrate import migrate
from strew.catalog.statements import Transaction
from strew.errors import StrewError
from strew.threads import Threads

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[[Transaction], Any]

_READERS = 6
_MAX_BATCH = 256
_RIDE_WAIT = 0.05
_WARNING_INTERVAL = 10.0


class CatalogUnavailable(StrewError):
    def __init__(self) -> None:
        super().__init__("ServiceUnavailable", "The catalog is unavailable. Try again shortly.")


class _Write(NamedTuple):
    work: Work
    outcome: asyncio.Future[Any]


class Catalog:
    def __init__(self, url: str, clock: Callable[[], float] | None = None) -> None:
        self._database = open_database(url)
        self._clock = clock or self._database.clock
        self._readers = Threads("catalog-read", _READERS)
        self._writer = Threads("catalog-write", 1)
        self._connections: dict[int, Any] = {}
        self._waiting: list[_Write] = []
        self._committer: asyncio.Task[None] | None = None
        self._next_connect = self._next_warning = 0.0

    async def migrate(self) -> None:
        await self._writer.run(migrate, self._database)

    async def lookup(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kw: P.kwargs
    ) -> T:
        """Run a function that makes one short, indexed query."""
        if self._database.embedded:
            return self._run(None, lambda tx: function(tx, *args, **kw))
        return await self._readers.run(self._run, None, lambda tx: function(tx, *args, **kw))

    async def read(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kw: P.kwargs
    ) -> T:
        """Run a function on one snapshot."""
        begin = self._database.begin_read
        return await self._readers.run(self._run, begin, lambda tx: function(tx, *args, **kw))

    async def claim(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kw: P.kwargs
    ) -> T:
        """Run a function that locks the rows it changes, without waiting for other writes."""
        if self._database.embedded:
            return await self.write(function, *args, **kw)
        return await self._readers.run(self._run, "BEGIN", lambda tx: function(tx, *args, **kw))

    def write(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kw: P.kwargs
    ) -> asyncio.Future[T]:
        """Run a function atomically, in the order asked. The result means that it is durable."""
        outcome = self._enqueue(lambda tx: function(tx, *args, **kw))
        self._start_committing()
        return outcome

    def write_with_next(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kw: P.kwargs
    ) -> asyncio.Future[T]:
        """Like `write`, but waits a moment to share the commit of a write that follows."""
        asyncio.get_running_loop().call_later(_RIDE_WAIT, self._start_committing)
        return self._enqueue(lambda tx: function(tx, *args, **kw))

    async def close(self) -> None:
        self._start_committing()
        if self._committer:
            await self._committer
        await asyncio.to_thread(self._readers.close, wait=True)
        self._writer.close()
        for connection in self._connections.values():
            connection.close()
        self._connections.clear()
        self._database.close()

    def _enqueue(self, work: Work) -> asyncio.Future[Any]:
        outcome = asyncio.get_running_loop().create_future()
        self._waiting.append(_Write(work, outcome))
        return outcome

    def _start_committing(self) -> None:
        if self._waiting and not self._committer:
            self._committer = asyncio.create_task(self._commit_waiting())

    async def _commit_waiting(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting[:_MAX_BATCH], self._waiting[_MAX_BATCH:]
                for write, (result, error) in zip(batch, await self._commit(batch), strict=True):
                    if write.outcome.cancelled():
                        continue
                    if error:
                        write.outcome.set_exception(error)
                    else:
                        write.outcome.set_result(result)
        finally:
            self._committer = None

    async def _commit(self, batch: list[_Write]) -> list[tuple[Any, Exception | None]]:
        try:
            tx = await self._writer.run(self._begin_write)
            # In a thread, each statement would queue for the GIL while holding the write lock.
            if self._database.embedded:
                outcomes = self._apply(tx, batch)
            else:
                outcomes = await self._writer.run(self._apply, tx, batch)
            await self._writer.run(self._end_write, tx)
        except Exception as error:
            await self._writer.run(self._end_write, None)
            is_outage = isinstance(error, self._database.outages)
            return [(None, self._unavailable(error) if is_outage else error)] * len(batch)
        return outcomes

    def _apply(self, tx: Transaction, batch: list[_Write]) -> list[tuple[Any, Exception | None]]:
        outcomes: list[tuple[Any, Exception | None]] = []
        for write in batch:
            tx.execute_sql("SAVEPOINT one")
            try:
                outcomes.append((write.work(tx), None))
            except self._database.outages:
                raise
            except Exception as error:
                tx.execute_sql("ROLLBACK TO one")
                outcomes.append((None, error))
            tx.execute_sql("RELEASE one")
        return outcomes

    def _begin_write(self) -> Transaction:
        try:
            self._database.begin_write(self._connection())
        except self._database.outages:
            self._disconnect()  # The connection may date from before a restart of the database.
            self._database.begin_write(self._connection())
        return self._transaction()

    def _end_write(self, to_commit: Transaction | None) -> None:
        if to_commit:
            to_commit.execute_sql("COMMIT")
        else:
            self._disconnect()
        self._database.end_write()

    def _run(self, begin: str | None, work: Callable[[Transaction], T]) -> T:
        may_be_stale = threading.get_ident() in self._connections
        try:
            tx = self._transaction()
            if begin is None:
                return work(tx)
            tx.execute_sql(begin)
            may_be_stale = False
            try:
                result = work(tx)
            except Exception:
                tx.execute_sql("ROLLBACK")
                raise
            tx.execute_sql("COMMIT")
        except self._database.outages as error:
            self._disconnect()
            if may_be_stale:
                return self._run(begin, work)
            raise self._unavailable(error) from error
        return result

    def _transaction(self) -> Transaction:
        return Transaction(self._connection().cursor(), self._database.engine.dialect, self._clock)

    def _connection(self) -> Any:
        """This thread's own."""
        thread = threading.get_ident()
        if thread not in self._connections:
            self._connections[thread] = self._connect()
        return self._connections[thread]

    def _connect(self) -> Any:
        started = time.monotonic()
        if started < self._next_connect:
            raise CatalogUnavailable
        try:
            return self._database.connect()
        except self._database.outages:
            # A silent host costs a whole time-out. The calls that queued meanwhile fail at once,
            # instead of each waiting out its own.
            if (now := time.monotonic()) > started + 1:
                self._next_connect = now + 1
            raise

    def _disconnect(self) -> None:
        if connection := self._connections.pop(threading.get_ident(), None):
            with contextlib.suppress(*self._database.outages):
                connection.close()

    def _unavailable(self, cause: Exception) -> StrewError:
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_INTERVAL
            log.warning("The catalog is unavailable: %s", " ".join(str(cause).split()))
        return CatalogUnavailable()
