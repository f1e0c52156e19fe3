"""A PostgreSQL connection that does not wait for a frozen server."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.errors import ConnectionTimeout

T = TypeVar("T")

_SILENCE = 5.0


class WatchfulConnection(psycopg.Connection[Any]):
    """A frozen server's kernel still acknowledges TCP, so no socket option finds it out.

    A time limit would also cut a statement that is merely long. So after a silence this knocks
    with a second connection, and gives up only if that goes unanswered too.
    """

    knock: Callable[[], psycopg.Connection[Any]]

    def wait(self, gen: PQGen[T], *args: Any, **options: Any) -> T:
        try:
            return super().wait(self._watched(gen), *args, **options)
        except ConnectionTimeout:
            self.close()
            raise

    def _watched(self, steps: PQGen[T]) -> PQGen[T]:
        heard = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif time.monotonic() > heard + _SILENCE:
                    self._require_life()
                    heard = time.monotonic()
                wanted = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result

    def _require_life(self) -> None:
        try:
            self.knock().close()
        except ConnectionTimeout:
            raise
        except psycopg.OperationalError:
            pass  # A refusal, as of too many connections, is a sign of life.
