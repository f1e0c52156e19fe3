"""The data keys of encryption at rest, wrapped by the master key."""

from sqlalchemy import insert, select

from strew.catalog import store
from strew.catalog.statements import Transaction
from strew.catalog.tables import data_keys


def every(tx: Transaction) -> dict[int, str]:
    return dict(tx.rows(select(data_keys)))


def add_first(tx: Transaction, wrapped: str) -> None:
    if not every(tx):
        tx.execute(insert(data_keys).values(number=1, wrapped=wrapped))
        store.raise_revision(tx)
