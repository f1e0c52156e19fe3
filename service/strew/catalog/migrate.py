"""Brings the catalog's tables up to date."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy.exc import DBAPIError

from strew.catalog.engines import Database
from strew.errors import StartupError


def migrate(database: Database) -> None:
    """Upgrade in one transaction, under the write lock: one gateway migrates, the rest wait."""
    config = Config()
    location = str(files("strew_migrations").joinpath("env.py")).removesuffix("env.py")
    config.set_main_option("script_location", location.replace("%", "%%"))
    catalog = database.engine.url.set(query={}).render_as_string(hide_password=True)
    try:
        with database.engine.begin() as connection:
            database.begin_write(connection.connection.driver_connection)
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except CommandError as error:
        raise StartupError(f"The catalog {catalog} belongs to a newer Strew: {error}.") from None
    except (DBAPIError, database.engine.dialect.loaded_dbapi.Error) as error:
        cause = str(getattr(error, "orig", error)).strip()
        raise StartupError(
            f"Cannot open the catalog {catalog}: {cause}. If it is lost or damaged, "
            "move it aside and run `strew recover`."
        ) from None
    finally:
        database.end_write()
