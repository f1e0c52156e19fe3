"""What this process has seen of a backend lately."""

import time
from typing import Literal

State = Literal["up", "slow", "full", "down", "draining"]

UNPROBED = "not probed yet"

_FAILURES_TO_TRIP = 3
_WRITE_COOL_DOWN = 5.0
_LARGE = 128 << 10


class Latency:
    """A running mean and deviation, as TCP keeps them for its round trips."""

    def __init__(self) -> None:
        self.mean: float | None = None
        self._deviation = 0.0

    def record(self, seconds: float) -> None:
        if self.mean is None:
            self.mean, self._deviation = seconds, seconds / 2
            return
        self._deviation += (abs(seconds - self.mean) - self._deviation) / 4
        self.mean += (seconds - self.mean) / 8

    def fade(self) -> None:
        if self.mean is not None:
            self.mean *= 0.97

    def well_past_usual(self, floor: float, unknown: float) -> float:
        return unknown if self.mean is None else max(floor, 2 * self.mean + 4 * self._deviation)


class Health:
    """A breaker: failures in a row open it, and only a good probe closes it again."""

    def __init__(self) -> None:
        self.outage: str | None = UNPROBED
        """Why the backend is down."""
        self.late_reads = 0
        self.late_writes = 0
        """Calls that were given up on, and are still running."""
        self.sluggish = False
        """Whether it answers, but far more slowly than others of its kind."""
        self._write_latencies = (Latency(), Latency())
        self.read_latencies = (Latency(), Latency())
        self._failures = 0
        self._write_refusal: str | None = None
        self._refused_as_full = False
        self._refused_until = 0.0

    def read_latency(self, size: int) -> Latency:
        return self.read_latencies[size > _LARGE]

    def write_latency(self, size: int) -> Latency:
        return self._write_latencies[size > _LARGE]

    def succeeded(self) -> None:
        self._failures = 0

    def failed(self, cause: str) -> None:
        self._failures += 1
        if self._failures >= _FAILURES_TO_TRIP:
            self.outage = cause

    def passed_probe(self) -> None:
        self.outage = None
        self._failures = 0

    def refused_write(self, cause: str, full: bool) -> None:
        self._write_refusal, self._refused_as_full = cause, full
        self._refused_until = time.monotonic() + _WRITE_COOL_DOWN

    def forgive_writes(self) -> None:
        self._refused_until = 0.0

    @property
    def write_refusal(self) -> str | None:
        return self._write_refusal if time.monotonic() < self._refused_until else None

    @property
    def full(self) -> bool:
        return self._refused_as_full and self.write_refusal is not None

    @property
    def slow_to_read(self) -> bool:
        return self.late_reads > 0 or self.sluggish
