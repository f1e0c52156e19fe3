"""200 large transfers at once, half of them slow: no failure, and memory within the budget."""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from xxhash import xxh3_64, xxh3_64_digest

from tests.benchmarks.harness import KIB, MIB, peak_memory, scratch, table
from tests.benchmarks.transfers import download, presigned, upload
from tests.support.server import Server

TRANSFERS = 200
BODY = memoryview(os.urandom(32 * MIB))
PIECE = 256 * KIB
SLOW_PAUSE = 0.5
BUDGET = 256 * MIB


def pieces(pause):
    for start in range(0, len(BODY), PIECE):
        yield BODY[start : start + PIECE]
        time.sleep(pause)


def fetch_and_check(url, pause):
    hasher = xxh3_64()
    download(url, lambda piece: (hasher.update(piece), time.sleep(pause)), PIECE)
    assert hasher.digest() == xxh3_64_digest(BODY)


def report():
    with scratch() as folder, Server(folder, f"memory = {BUDGET}") as server:
        url = presigned(server, "crowd")
        idle = peak_memory(server.process.pid)
        upload(url("put", "source"), len(BODY), [BODY])
        urls = [url("put", f"{n}") if n % 4 < 2 else url("get", "source") for n in range(TRANSFERS)]

        def transfer(number):
            start, pause = time.perf_counter(), SLOW_PAUSE * (number % 2)
            if number % 4 < 2:
                upload(urls[number], len(BODY), pieces(pause))
            else:
                fetch_and_check(urls[number], pause)
            return time.perf_counter() - start

        with ThreadPoolExecutor(TRANSFERS) as pool:
            outcomes = [pool.submit(transfer, number) for number in range(TRANSFERS)]
        failed = sum(outcome.exception() is not None for outcome in outcomes)
        peak = peak_memory(server.process.pid)
        for number in range(0, TRANSFERS, 4):
            fetch_and_check(url("get", f"{number}"), 0)
            fetch_and_check(url("get", f"{number + 1}"), 0)
    quick, slow = (statistics.median(o.result() for o in outcomes[n::2]) for n in (0, 1))
    rows = [
        ["Failed requests", f"**{failed}**"],
        ["The worker when idle", f"{idle / MIB:.0f} MiB"],
        ["Its growth at the peak", f"**{(peak - idle) / MIB:.0f} MiB**"],
        ["The budget", f"{BUDGET / MIB:.0f} MiB"],
        ["A quick transfer, median", f"{quick:.0f} s"],
        ["A slow transfer, median", f"{slow:.0f} s"],
    ]
    return table([f"{TRANSFERS} transfers of 32 MiB", ""], rows)
