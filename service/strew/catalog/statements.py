"""Runs SQLAlchemy Core statements straight on the driver.

SQLAlchemy writes the SQL, once. Its execution layer would cost a small GET more than the
query itself does.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sqlalchemy import ClauseElement, Dialect, Table, bindparam, extract, func, insert, select
from sqlalchemy.sql.compiler import SQLCompiler

Row = tuple[Any, ...]


class Statement:
    """A statement that is compiled once for each database. Values go in by `bindparam`."""

    def __init__(self, clause: ClauseElement) -> None:
        self._clause = clause
        self._compiled: dict[str, tuple[str, dict[str, Any]]] = {}

    def compile(self, dialect: Dialect) -> tuple[str, dict[str, Any]]:
        """The SQL, and the values that the statement itself fixes."""
        found = self._compiled.get(dialect.name)
        if found is None:
            compiled = self._clause.compile(dialect=dialect)
            assert isinstance(compiled, SQLCompiler)
            if compiled.post_compile_params:
                expanded = compiled.construct_expanded_state()
                found = expanded.statement, dict(expanded.parameters)
            else:
                names = compiled.bind_names.items()
                found = compiled.string, {n: b.effective_value for b, n in names if not b.required}
            self._compiled[dialect.name] = found
        return found


def insert_row(table: Table) -> Statement:
    """Inserts one row, with each value bound by its column's name."""
    return Statement(insert(table).values({c: bindparam(c.name) for c in table.c}).inline())


_SERVER_TIME = Statement(select(extract("epoch", func.clock_timestamp())))


class Transaction:
    """What a catalog function works through.

    Each method takes a Statement or, off the hot paths, a bare clause.
    """

    def __init__(self, cursor: Any, dialect: Dialect, clock: Callable[[], float] | None) -> None:
        self.dialect = dialect
        self._cursor = cursor
        self._clock = clock
        self._now: float | None = None

    @property
    def now(self) -> float:
        """The database's time, so that gateways need not agree on theirs."""
        if self._now is None:
            self._now = self._clock() if self._clock else float(self.value(_SERVER_TIME))
        return self._now

    def execute(self, statement: Statement | ClauseElement, /, **values: Any) -> int:
        """Run a statement, and return how many rows it changed."""
        count: int = self._run(statement, values).rowcount
        return count

    def execute_many(
        self, statement: Statement | ClauseElement, rows: Iterable[Mapping[str, Any]]
    ) -> None:
        sql, fixed = _as_statement(statement).compile(self.dialect)
        self._cursor.executemany(sql, [{**fixed, **row} for row in rows])

    def execute_sql(self, sql: str) -> None:
        self._cursor.execute(sql)

    def rows(self, statement: Statement | ClauseElement, /, **values: Any) -> list[Row]:
        rows: list[Row] = self._run(statement, values).fetchall()
        return rows

    def row(self, statement: Statement | ClauseElement, /, **values: Any) -> Row | None:
        rows = self._run(statement, values).fetchall()
        return rows[0] if rows else None

    def value(self, statement: Statement | ClauseElement, /, **values: Any) -> Any:
        rows = self._run(statement, values).fetchall()
        return rows[0][0] if rows else None

    def _run(self, statement: Statement | ClauseElement, values: dict[str, Any]) -> Any:
        sql, fixed = _as_statement(statement).compile(self.dialect)
        return self._cursor.execute(sql, fixed | values if fixed else values)


def _as_statement(given: Statement | ClauseElement) -> Statement:
    return given if isinstance(given, Statement) else Statement(given)
