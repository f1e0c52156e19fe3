"""Strew at 4+2 and synced, beside SeaweedFS at one copy and unsynced."""

from functools import partial

import boto3
from botocore.config import Config

from tests.benchmarks.harness import (
    KIB,
    MIB,
    Workload,
    medians_in_turns,
    presigning_client,
    scratch,
)
from tests.support.seaweedfs import SeaweedFS
from tests.support.server import Server

# Size, keys, connections.
CASES = {"4 KiB": (4 * KIB, 512, 32), "1 MiB": (MIB, 64, 8), "32 MiB": (32 * MIB, 8, 4)}
ROUNDS = 9


def measure():
    """For each case, its unit and both medians."""
    with scratch() as folder, SeaweedFS(folder / "weed") as weed:
        theirs = boto3.Session(weed.access_key, weed.secret_key).client(
            "s3",
            endpoint_url=weed.endpoint,
            region_name="us-east-1",
            config=Config(signature_version="s3v4", request_checksum_calculation="when_required"),
        )
        with Server(folder / "strew", workers=2) as server:
            clients = {"Strew": presigning_client(server), "SeaweedFS": theirs}
            for s3 in clients.values():
                s3.create_bucket(Bucket="load")
            return [row for case in CASES for row in _measure_case(case, clients)]


def _measure_case(case, clients):
    loads = {name: Workload(s3, "load", *CASES[case]) for name, s3 in clients.items()}
    size = CASES[case][0]
    unit, scale = ("op/s", 1) if size < MIB else ("MiB/s", size / MIB)
    for method in ("GET", "PUT"):

        def rate(load, method=method):
            return load.run(method).per_second * scale

        contenders = {name: partial(rate, load) for name, load in loads.items()}
        yield {"case": f"{method} {case}", "unit": unit, **medians_in_turns(contenders, ROUNDS)}
    for load in loads.values():
        load.verify()
