"""The data path: the parts between an object's bytes and the backends, wired together."""

from collections import Counter

from strew.catalog.database import Catalog
from strew.segments.backends import Backends
from strew.segments.encryption import Keyring
from strew.segments.holds import Holds
from strew.segments.intake import Intake
from strew.segments.memory import Memory
from strew.segments.options import StoreOptions
from strew.segments.reader import Reader
from strew.segments.writer import Writer
from strew.threads import Threads

_CPU_THREADS = 8


class DataPath:
    def __init__(self, catalog: Catalog, options: StoreOptions) -> None:
        self.counts: Counter[str] = Counter()
        self.cpu = Threads("cpu", _CPU_THREADS)
        self.memory = Memory(options.memory)
        self.holds = Holds(catalog, options.grace)
        self.keyring = Keyring(options.read_master_key)
        self.backends = Backends(catalog, options.backend_timeout)
        self.reader = Reader(
            catalog, self.backends, self.keyring, self.memory.reading, self.cpu, self.counts
        )
        self.writer = Writer(
            self.backends,
            self.keyring,
            self.memory.coding,
            options.segment_size,
            options.min_parity,
            self.counts,
        )
        self.intake = Intake(catalog, self.writer, self.memory.incoming)

    def close(self) -> None:
        self.backends.close()
        self.cpu.close()
