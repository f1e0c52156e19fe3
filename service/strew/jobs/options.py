"""What the jobs are told."""

from dataclasses import dataclass

_HOUR = 3600.0
_DAY = 24 * _HOUR


@dataclass(frozen=True)
class JobOptions:
    """In seconds and bytes per second. A job whose interval is None runs only when asked for."""

    rebuild_after: float = _HOUR
    rate: float | None = None
    repair: float | None = 60.0
    gc: float | None = _HOUR
    quick_scrub: float | None = _DAY
    deep_scrub: float | None = 30 * _DAY
    lifecycle: float | None = _HOUR
    recode: float | None = None
    rebalance: float | None = None
    lease: float = 10.0
    """How long a job waits for a process that has stopped answering."""
    tick: float = 0.5
    """How often a process saves progress and looks for work."""
