"""The metrics that describe the whole store, read afresh for each scrape."""

from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client.core import GaugeMetricFamily, Metric

from strew.objects import Store
from strew.segments.backends import Backends
from strew.segments.health import State


class StoreMetrics:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def collect(self) -> list[Metric]:
        return list(_of_backends(self._store.backends))


def _of_backends(backends: Backends) -> Iterator[Metric]:
    states = {
        (backend.name, backend.spec.zone, state): backend.state == state
        for backend in backends
        for state in get_args(State)
    }
    yield _gauge("backend_state backend zone state", "1 for the state that it is in.", states)
    used = {(backend.name,): backend.used for backend in backends}
    yield _gauge("backend_used_bytes backend", "Bytes of this store's shards.", used)
    spaces = {(backend.name,): space for backend in backends if (space := backend.space)}
    free = {name: space.free for name, space in spaces.items()}
    yield _gauge("backend_free_bytes backend", "Room left, where that is known.", free)
    total = {name: space.total for name, space in spaces.items()}
    yield _gauge("backend_capacity_bytes backend", "Room in all, where that is known.", total)


def _gauge(heading: str, meaning: str, series: Mapping[tuple[str, ...], float]) -> Metric:
    """`heading` is the name, then the labels."""
    name, *labels = heading.split()
    family = GaugeMetricFamily(f"strew_{name}", meaning, labels=labels)
    for labelled, value in series.items():
        family.add_metric(labelled, value)
    return family
