"""What the store's benchmarks share: scratch space, load from wrk, and tables."""

import contextlib
import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.tools import require

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

_WRK_SCRIPT = """
local prepared, sent = {}, 0
function init(args)
  local file = args[1] == "PUT" and io.open("body", "rb")
  local body = file and file:read("*a") or nil
  for path in io.lines("paths") do
    table.insert(prepared, wrk.format(args[1], path, nil, body))
  end
end
function request()
  sent = sent + 1
  return prepared[1 + sent % #prepared]
end
function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests, summary.duration, latency:percentile(99), latency.max,
        e.connect + e.read + e.write + e.status + e.timeout)
end
"""


class Load(NamedTuple):
    per_second: float
    p99: float
    longest: float


@contextlib.contextmanager
def scratch():
    """A folder on the disk under test: TMPDIR chooses it."""
    with tempfile.TemporaryDirectory(prefix="strew-bench-") as folder:
        yield Path(folder)


def rest_disk():
    """A virtual disk throttles sustained writing, and whoever wrote next would pay for it."""
    os.sync()
    time.sleep(3)


def presigning_client(server):
    return server.s3(signature_version="s3v4", request_checksum_calculation="when_required")


class Workload:
    """Objects of one size in one bucket, which wrk reads or overwrites through presigned URLs."""

    def __init__(self, s3, bucket, size, count, connections):
        self.s3 = s3
        self.size = size
        self.connections = connections
        self.body = os.urandom(size)
        self.objects = [{"Bucket": bucket, "Key": f"{size}/{n}"} for n in range(count)]
        for where in self.objects:
            s3.put_object(Body=self.body, **where)

    def urls(self, method):
        operation = f"{method.lower()}_object"
        return [self.s3.generate_presigned_url(operation, where) for where in self.objects]

    def run(self, method, seconds=3):
        return wrk(method, self.urls(method), self.connections, seconds, self.body)

    def verify(self):
        for where in self.objects:
            assert self.s3.get_object(**where)["Body"].read() == self.body, where


def wrk(method, urls, connections, seconds, body=b""):
    endpoint = re.match(r"http://[^/]+", urls[0])[0]
    os.sync()  # What an earlier run left unwritten is not this one's to pay for.
    with scratch() as folder:
        (folder / "load.lua").write_text(_WRK_SCRIPT)
        (folder / "body").write_bytes(body)
        (folder / "paths").write_text("\n".join(url.removeprefix(endpoint) for url in urls))
        flags = f"-t1 -c{connections} -d{seconds}s --timeout 120s -s load.lua".split()
        report = subprocess.check_output(
            [require("wrk"), *flags, endpoint, "--", method], cwd=folder, text=True
        )
    requests, duration, p99, longest, errors = map(float, report.rpartition("result")[2].split())
    assert requests > 0, report
    assert errors == 0, report
    return Load(requests / duration * 1e6, p99 / 1e6, longest / 1e6)


def medians_in_turns(contenders, rounds):
    """Each function's median result. They take turns, so that drift falls on all alike."""
    results = {name: [] for name in contenders}
    for number in range(rounds):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            results[name].append(contenders[name]())
    return {name: statistics.median(values) for name, values in results.items()}


def peak_memory(pid):
    """The most that a process, or any of its children, has had resident."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    reports = (Path(f"/proc/{process.pid}/status").read_text() for process in family)
    return max(int(re.search(r"VmHWM:\s*(\d+)", report)[1]) for report in reports) * KIB


def table(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
