"""Brings the catalog's tables up to date."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from strew.catalog.engines import Database
from strew.errors import StartupError


def migrate(database: Database) -> None:
    """Upgrade in one transaction, under the write lock: one gateway migrates, the rest wait."""
    try:
        with database.engine.begin() as connection:
            database.begin_write(connection.connection.driver_connection)
            upgrade(database, connection, "head")
    except (DBAPIError, database.engine.dialect.loaded_dbapi.Error) as error:
        cause = " ".join(str(getattr(error, "orig", error)).split())
        raise StartupError(
            f"Cannot open the catalog {database}: {cause}. If it is lost or damaged, "
            "move it aside and run `strew recover`."
        ) from None
    finally:
        database.end_write()


def upgrade(database: Database, connection: Connection, revision: str) -> None:
    config = Config()
    location = str(files("strew_migrations").joinpath("env.py")).removesuffix("env.py")
    config.set_main_option("script_location", location.replace("%", "%%"))
    config.attributes["connection"] = connection
    try:
        command.upgrade(config, revision)
    except CommandError as error:
        raise StartupError(f"The catalog {database} belongs to a newer Strew: {error}.") from None
