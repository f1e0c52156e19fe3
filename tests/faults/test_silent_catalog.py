"""A PostgreSQL host that accepts connections and says nothing."""

import asyncio
import contextlib
import socket

from strew.catalog import store
from strew.catalog.database import Catalog, CatalogUnavailable


async def test_queued_calls_do_not_each_wait_out_a_time_out(caplog):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        catalog = Catalog(f"postgresql://strew@127.0.0.1:{port}/strew?connect_timeout=2")
        calls = [catalog.lookup(store.revision) for _ in range(100)]
        calls.append(catalog.write(store.raise_revision))
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        await catalog.close()

        silent.setblocking(False)
        attempts = 0
        with contextlib.suppress(BlockingIOError):
            while True:
                silent.accept()[0].close()
                attempts += 1
    assert all(isinstance(outcome, CatalogUnavailable) for outcome in outcomes)
    assert 0 < attempts < 20
    assert caplog.text.count("The catalog is unavailable") == 1
