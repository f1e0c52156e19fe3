import gc
import threading
import weakref

import numpy as np

from strew.objects.payload import Payload
from strew.threads import Threads
from tests.support.store import refused


async def test_a_cut_upload_frees_what_no_thread_has_hashed_yet(rig):
    store, busy, sent = await rig.open(), threading.Event(), []
    store.data.cpu.close()
    store.data.cpu = Threads("cpu", 1)
    store.data.cpu.run(busy.wait)

    async def three_of_four():
        for _ in range(3):
            chunk = np.zeros(1 << 20, np.uint8)
            sent.append(weakref.ref(chunk))
            yield chunk.data

    try:
        with refused("IncompleteBody"):
            await store.objects.put(await rig.bucket(), "key", Payload(three_of_four(), 4 << 20))
        gc.collect()
        assert [chunk() is None for chunk in sent] == [True] * 3
    finally:
        busy.set()
