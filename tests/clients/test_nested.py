"""Strew as a backend of another Strew. The backend contract's own suite runs on one too."""

import json

from tests.clients.losses import wait_until_down, without_backends
from tests.support.nested import backend_options
from tests.support.server import Server
from tests.support.store import noise

SIZES = [0, 1, 70_000, (25 << 20) + 1]


def backend_table(name, inner):
    options = {"type": "s3", **backend_options(inner)}
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    return f"[backends.{name}]\n{''.join(lines)}"


def test_objects_outlive_losses_in_both_stores(servers, own_server, tmp_path):
    """The outer store loses m backends with one inner store, and the other loses m of its own."""
    doomed, survivor = own_server, servers["tls"]
    # The survivor costs more to read, so the doomed store gets data shards.
    tables = [backend_table(f"doomed{n}", doomed) + "read_cost = 1\n" for n in range(2)]
    tables += [backend_table(f"survivor{n}", survivor) for n in range(4)]
    written = {}

    def write(prefix):
        for size in SIZES:
            data = written[f"{prefix}/{size}"] = noise(size, prefix)
            s3.put_object(Bucket="outer", Key=f"{prefix}/{size}", Body=data)

    def read():
        return {key: s3.get_object(Bucket="outer", Key=key)["Body"].read() for key in written}

    with Server(tmp_path / "outer", "".join(tables)) as outer:
        s3 = outer.s3(retries={"total_max_attempts": 1})
        wait_until_down(outer, [])
        s3.create_bucket(Bucket="outer")
        write("healthy")
        assert read() == written

        doomed.kill()
        with without_backends(survivor, ["disk1", "disk2"]):
            assert read() == written
            write("degraded")
            assert read() == written
            key = f"healthy/{SIZES[-1]}"
            tail = s3.get_object(Bucket="outer", Key=key, Range="bytes=123456-")["Body"].read()
            assert tail == written[key][123456:]
        s3.close()
