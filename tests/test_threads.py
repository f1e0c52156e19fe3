import asyncio
import threading

import pytest

from strew.threads import Threads


async def test_a_pool_recovers_from_a_thread_that_could_not_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    pool = Threads("test", 1)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr(threading.Thread, "start", refuse)
        pool.start(int)
    assert await asyncio.wait_for(pool.run(int, "7"), 30) == 7
    pool.close(wait=True)
