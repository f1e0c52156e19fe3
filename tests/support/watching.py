"""Watches a running server from outside: its workers and its metrics."""

import time

import psutil
from prometheus_client.parser import text_string_to_metric_families


def eventually(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not so after {timeout} s"
        time.sleep(0.05)
    return result


def workers_of(server):
    workers = []
    for child in psutil.Process(server.process.pid).children():
        try:
            if "--multiprocessing-fork" in child.cmdline():
                workers.append(child)
        except psutil.NoSuchProcess:
            continue
    return workers


class Scrape:
    """One answer from /metrics, on a connection of its own so that any worker may give it."""

    def __init__(self, server):
        with server.api() as api:
            self.text = api.get("/metrics").raise_for_status().text
        families = text_string_to_metric_families(self.text)
        self.samples = [sample for family in families for sample in family.samples]

    def __call__(self, name, **labels):
        """The sum of the series with these labels, or None if there are none."""
        wanted = {label: str(value) for label, value in labels.items()}.items()
        found = [s.value for s in self.samples if s.name == name and wanted <= s.labels.items()]
        return sum(found) if found else None
