"""What differs between SQLite and PostgreSQL: connecting, locking and the clock."""

import fcntl
import os
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Engine, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from strew.errors import StartupError

_WRITE_LOCK = 0x5374726577  # "Strew"


class Database(ABC):
    engine: Engine
    embedded: bool
    """Whether a query is a function call, and so cheaper than a hop to a thread."""
    outages: tuple[type[Exception], ...]
    clock: Callable[[], float] | None
    """None where the database server's own clock is to be asked."""
    begin_read: str

    def __str__(self) -> str:
        return self.engine.url.set(query={}).render_as_string(hide_password=True)

    def connect(self) -> Any:
        """A driver connection that begins no transaction by itself."""
        args, options = self.engine.dialect.create_connect_args(self.engine.url)
        return self._open(*args, **options)

    @abstractmethod
    def _open(self, *args: Any, **options: Any) -> Any: ...

    @abstractmethod
    def begin_write(self, connection: Any) -> None:
        """Begin a transaction, once every other gateway's write has ended."""

    @abstractmethod
    def end_write(self) -> None: ...

    @abstractmethod
    def has_other_users(self) -> bool: ...

    @abstractmethod
    def close(self) -> None: ...


class SQLite(Database):
    embedded = True
    outages = (sqlite3.OperationalError,)
    begin_read = "BEGIN"

    def __init__(self, url: URL) -> None:
        if not url.database or url.database == ":memory:":
            raise StartupError("A SQLite catalog needs a file, as in sqlite:///catalog.db.")
        path = Path(url.database)
        self.clock = time.time
        self.engine = create_engine(url, poolclass=NullPool, paramstyle="named")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                path.touch(0o600)  # It holds the secrets of access keys.
            # SQLite's own lock is polled with long sleeps. This one wakes the next writer at once.
            self._turn = os.open(f"{path}-turn", os.O_CREAT | os.O_RDWR, 0o600)
            self._users = os.open(f"{path}-users", os.O_CREAT | os.O_RDWR, 0o600)
            fcntl.flock(self._users, fcntl.LOCK_SH)
        except OSError as error:
            raise StartupError(f"Cannot open the catalog {path}: {error.strerror}.") from None

    def _open(self, *args: Any, **options: Any) -> sqlite3.Connection:
        connection = sqlite3.connect(
            args[0], timeout=30, isolation_level=None, check_same_thread=False
        )
        for pragma in ("synchronous=FULL", "temp_store=MEMORY", "cache_size=-8192"):
            connection.execute(f"PRAGMA {pragma}")
        return connection

    def begin_write(self, connection: Any) -> None:
        fcntl.flock(self._turn, fcntl.LOCK_EX)
        if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            connection.execute("PRAGMA journal_mode=WAL")
        connection.execute("BEGIN IMMEDIATE")

    def end_write(self) -> None:
        fcntl.flock(self._turn, fcntl.LOCK_UN)

    def has_other_users(self) -> bool:
        try:
            fcntl.flock(self._users, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            fcntl.flock(self._users, fcntl.LOCK_SH)
        return False

    def close(self) -> None:
        os.close(self._turn)
        os.close(self._users)


class PostgreSQL(Database):
    embedded = False
    clock = None
    begin_read = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, url: URL) -> None:
        import psycopg

        from strew.catalog.postgres_connection import WatchfulConnection

        self._connect = WatchfulConnection.connect
        self.outages = (psycopg.OperationalError, psycopg.InterfaceError, psycopg.InternalError)
        patience = {"connect_timeout": "5", "tcp_user_timeout": "20000", "keepalives_idle": "10"}
        url = url.set(drivername="postgresql+psycopg", query={**patience, **url.query})
        self.engine = create_engine(url, poolclass=NullPool)

    def _open(self, *args: Any, **options: Any) -> Any:
        options.pop("context", None)
        connect = partial(self._connect, *args, **options, autocommit=True)
        connection = connect()
        connection.knock = connect
        return connection

    def begin_write(self, connection: Any) -> None:
        # The time-out frees the lock from a gateway that freezes while it holds it.
        # A server that was tuned not to sync would lose acknowledged writes in a crash.
        connection.execute(
            "BEGIN ISOLATION LEVEL READ COMMITTED;"
            " SET LOCAL idle_in_transaction_session_timeout = '20s';"
            " SELECT set_config('synchronous_commit', 'on', true)"
            " WHERE current_setting('synchronous_commit') = 'off';"
            f" SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
        )

    def end_write(self) -> None:
        """The lock ends with its transaction."""

    def has_other_users(self) -> bool:
        others = (
            "SELECT 1 FROM pg_stat_activity WHERE datname = current_database()"
            " AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )
        with self.connect() as connection:
            for _ in range(10):  # A session outlives its client by a moment.
                if not connection.execute(others).fetchone():
                    return False
                time.sleep(0.1)
        return True

    def close(self) -> None:
        """Nothing is held beside the connections."""


def sqlite_url(file: Path) -> str:
    return URL.create("sqlite", database=str(file)).render_as_string()


def open_database(location: str) -> Database:
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() == "sqlite":
        return SQLite(url)
    if url.get_backend_name() in ("postgresql", "postgres"):
        return PostgreSQL(url)
    raise StartupError("The catalog must be a postgresql:// or sqlite:/// URL.")
