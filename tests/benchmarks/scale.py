"""From 100,000 objects to 1,000,000, on each database."""

import contextlib
import os
import random
import subprocess
import time
from functools import partial

from tests.benchmarks import bulk
from tests.benchmarks.harness import (
    MIB,
    medians_in_turns,
    peak_memory,
    presigning_client,
    scratch,
    table,
    wrk,
)
from tests.support.postgres import Postgres
from tests.support.server import STREW, Server

COUNTS = (100_000, 1_000_000)
# A small segment size, so that gc does not take the packs for tiny ones and merge them.
SETTINGS = 'catalog = "{}"\nsegment_size = "256 KiB"\ngrace = "1s"\n[jobs]\ngc = "off"\n'


def report():
    tables = []
    with Postgres(durable=True) as postgres:
        for name in ("SQLite", "PostgreSQL"):
            with scratch() as folder:

                def new_catalog(name=name):
                    if name == "SQLite":
                        return f"sqlite:///{folder}/{os.urandom(4).hex()}.db"
                    return postgres.new_database()

                header = [name, *(f"{count:,} objects" for count in COUNTS), "Growth"]
                tables.append(table(header, measure(folder, new_catalog)))
    return "\n\n".join(tables)


def measure(folder, new_catalog):
    servers = {n: Server(folder / str(n), SETTINGS.format(new_catalog())) for n in COUNTS}
    for count, server in servers.items():
        bulk.fill(server, count)
    rows = []
    for name, run in {"Deep scrub": scrub, "gc": gc}.items():
        rows += job_rows(name, [run(server) for server in servers.values()])
    with contextlib.ExitStack() as running:
        timers = {n: request_timers(running.enter_context(servers[n]), n) for n in COUNTS}
        for case in timers[COUNTS[0]]:
            medians = medians_in_turns({count: timers[count][case] for count in COUNTS}, 3)
            rows.append(row(case, [seconds * 1000 for seconds in medians.values()], "{:.2f} ms"))
    return rows + job_rows("Recover", [recover(s, new_catalog()) for s in servers.values()])


def request_timers(server, count):
    """Functions that each measure the seconds that a request of one kind takes."""
    s3, api = presigning_client(server), server.api()
    keys = [bulk.key_of(number) for number in random.Random(0).sample(range(count), 5000)]

    def signed(operation, parameter, values):
        queries = ({"Bucket": bulk.BUCKET, parameter: value} for value in values)
        return [s3.generate_presigned_url(operation, query) for query in queries]

    def under_load(method, urls, connections):
        return 1 / wrk(method, urls, connections, 2, bulk.BODY).per_second

    def status():
        start = time.perf_counter()
        for _ in range(20):
            api.get("/v1/status").raise_for_status()
        return (time.perf_counter() - start) / 20

    starts = [key for key in keys if key < "photos/9"][:200]
    return {
        "GET": partial(under_load, "GET", signed("get_object", "Key", keys), 32),
        "A page of 1,000 keys": partial(
            under_load, "GET", signed("list_objects_v2", "StartAfter", starts), 1
        ),
        "Status": status,
        "PUT": partial(under_load, "PUT", signed("put_object", "Key", keys), 32),
    }


def run_job(server, *command):
    with server:
        start = time.perf_counter()
        server.cli(*command).check_returncode()
        return time.perf_counter() - start, peak_memory(server.process.pid)


def scrub(server):
    return run_job(server, "scrub", "--deep")


def gc(server):
    return run_job(server, "gc")


def recover(server, catalog):
    server.config.write_text(SETTINGS.format(catalog))
    command = [*STREW, "recover", "--data", server.data, "--config", server.config]
    start = time.perf_counter()
    with subprocess.Popen(command, env=server.environment, stdout=subprocess.DEVNULL) as process:
        # Not from wait4, whose figure includes this process's memory at the fork.
        while process.poll() is None:
            with contextlib.suppress(TypeError):  # It has just ended.
                peak = peak_memory(process.pid)
            time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


def job_rows(name, results):
    seconds, peaks = zip(*results, strict=True)
    return [
        row(f"{name}, time", seconds, "{:.1f} s"),
        row(f"{name}, peak memory", [peak / MIB for peak in peaks], "{:.0f} MiB"),
    ]


def row(name, values, form):
    return [name, *map(form.format, values), f"**{values[1] / values[0]:.2f}**"]
