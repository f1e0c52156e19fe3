"""The first tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Name = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _create_directory()
    _create_objects()
    _create_segments()
    _create_jobs()
    _create_journal()


def _table(name: str, key: str, optional: str = "", /, **types: Any) -> None:
    columns = [
        sa.Column(column, kind, nullable=column in optional.split(), autoincrement=False)
        for column, kind in types.items()
    ]
    primary_key = sa.PrimaryKeyConstraint(*key.split())
    # Rows this small are best kept in the tree of their key.
    clustered = name in ("extents", "uses", "tallies", "trash")
    op.create_table(name, *columns, primary_key, sqlite_with_rowid=not clustered)


def _partial_index(name: str, table: str, columns: list[str], where: Any) -> None:
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def _create_directory() -> None:
    _table(
        "store",
        "id",
        id=Name,
        revision=sa.BigInteger,
        swept_before=sa.Double,
        mends=sa.BigInteger,
        reloads=sa.BigInteger,
    )
    _table(
        "backends",
        "id",
        "down_since",
        id=Name,
        name=Name,
        marked=sa.Boolean,
        draining=sa.Boolean,
        down_since=sa.Double,
    )
    op.create_index("backends_by_name", "backends", ["name"], unique=True)
    _table("data_keys", "number", number=sa.Integer, wrapped=sa.Text)
    _table("access_keys", "id", id=Name, secret=sa.Text, details=sa.Text)
    _table(
        "buckets",
        "id",
        "quota",
        id=Name,
        name=Name,
        versioning=sa.Text,
        quota=sa.BigInteger,
        details=sa.Text,
        objects=sa.BigInteger,
        bytes=sa.BigInteger,
    )
    op.create_index("buckets_by_name", "buckets", ["name"], unique=True)


def _create_objects() -> None:
    _table(
        "versions",
        "id",
        "superseded upload parts",
        id=Name,
        bucket=Name,
        key=sa.LargeBinary,
        size=sa.BigInteger,
        etag=sa.Text,
        modified=sa.Double,
        superseded=sa.Double,
        is_null=sa.Boolean,
        is_marker=sa.Boolean,
        attributes=sa.Text,
        upload=Name,
        parts=sa.Text,
    )
    op.create_index("versions_by_key", "versions", ["bucket", "key", sa.text("id DESC")])
    is_listed = sa.column("superseded").is_(None) & (sa.column("is_marker") == sa.false())
    _partial_index("versions_listed", "versions", ["bucket", "key"], is_listed)
    _table(
        "uploads",
        "id",
        id=Name,
        bucket=Name,
        key=sa.LargeBinary,
        created=sa.Double,
        attributes=sa.Text,
    )
    op.create_index("uploads_by_key", "uploads", ["bucket", "key", "id"])
    _table(
        "parts",
        "id",
        "checksum nonce",
        id=Name,
        upload=Name,
        number=sa.Integer,
        size=sa.BigInteger,
        etag=sa.Text,
        modified=sa.Double,
        checksum=sa.Text,
        nonce=sa.Text,
    )
    op.create_index("parts_by_number", "parts", ["upload", "number"], unique=True)
    _table(
        "extents",
        "owner start",
        owner=Name,
        start=sa.BigInteger,
        bucket=Name,
        segment=Name,
        offset=sa.BigInteger,
        length=sa.BigInteger,
    )
    op.create_index("extents_by_segment", "extents", ["segment"])


def _create_segments() -> None:
    _table(
        "segments",
        "id",
        "ecc idle_since",
        id=Name,
        size=sa.BigInteger,
        code=sa.Text,
        k=sa.Integer,
        m=sa.Integer,
        ecc=sa.Text,
        block=sa.Integer,
        data_key=sa.Integer,
        shards=sa.Text,
        shard_size=sa.BigInteger,
        spread=Name,
        idle_since=sa.Double,
    )
    op.create_index("segments_by_spread", "segments", ["spread", "id"])
    is_idle = sa.column("idle_since").is_not(None)
    _partial_index("segments_idle", "segments", ["idle_since"], is_idle)
    _table("uses", "segment bucket", segment=Name, bucket=Name, bytes=sa.BigInteger)
    _table(
        "tallies",
        "bucket spread",
        bucket=Name,
        spread=Name,
        segments=sa.BigInteger,
        shard_bytes=sa.BigInteger,
    )
    _table("trash", "name", name=Name, backend=Name, size=sa.BigInteger, since=sa.Double)


def _create_jobs() -> None:
    _table(
        "jobs",
        "id",
        "rate started finished error cursor lease",
        id=Name,
        kind=sa.Text,
        parameters=sa.Text,
        dry_run=sa.Boolean,
        rate=sa.Double,
        scheduled=sa.Boolean,
        state=sa.Text,
        created=sa.Double,
        started=sa.Double,
        finished=sa.Double,
        error=sa.Text,
        progress=sa.Text,
        cursor=sa.Text,
        lease=sa.Text,
        leased_until=sa.Double,
    )
    _table("job_schedules", "name", name=Name, fired=sa.Double)


def _create_journal() -> None:
    _table("journal", "id", id=sa.Integer, state=sa.Text)
    op.create_table(
        "changes",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("source", Name, nullable=False),
        sa.Column("name", Name),
        sa.Column("number", sa.BigInteger),
        sa.Column("at", sa.Double, nullable=False),
    )
    _note_changes("data_keys", name=None, number="number")
    _note_changes("extents", name="owner", number="start")
    for table in ("access_keys", "uploads", "parts", "versions"):
        _note_changes(table)
    # The columns left out here change often, and recovery works them out again.
    _note_changes("backends", "name, marked, draining")
    _note_changes("buckets", "name, versioning, quota, details")
    _note_changes("segments", "size, code, k, m, ecc, block, data_key, shards, shard_size, spread")


def _note_changes(
    table: str, columns: str = "", name: str | None = "id", number: str | None = None
) -> None:
    key = ", ".join(filter(None, (name, number)))
    events = {
        "added": ("INSERT", "NEW"),
        "changed": (f"UPDATE OF {key}, {columns}" if columns else "UPDATE", "NEW"),
        "moved": (f"UPDATE OF {key}", "OLD"),
        "removed": ("DELETE", "OLD"),
    }
    for suffix, (event, row) in events.items():
        slots = ", ".join(f"{row}.{column}" if column else "NULL" for column in (name, number))
        trigger = f"{table}_{suffix}"
        create = f"CREATE TRIGGER {trigger} AFTER {event} ON {table} FOR EACH ROW"
        note = f"INSERT INTO changes (source, name, number, at) VALUES ('{table}', {slots},"
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"{create} BEGIN {note} (julianday('now') - 2440587.5) * 86400); END")
        else:
            op.execute(
                f"CREATE OR REPLACE FUNCTION {trigger}() RETURNS trigger LANGUAGE plpgsql AS"
                f" $$ BEGIN {note} date_part('epoch', clock_timestamp())); RETURN NULL; END $$"
            )
            op.execute(f"{create} EXECUTE FUNCTION {trigger}()")
