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
        "store", "id", id=Name, revision=sa.BigInteger, swept_before=sa.Double, mends=sa.BigInteger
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
