"""Opening the database that the settings name, or the embedded one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from coverwatch.config.loader import Config
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.embedded import embedded_postgres, has_database
from coverwatch_storage.db.migrate import migrate


@contextmanager
def open_database(config: Config, *, create: bool = False) -> Iterator[Database]:
    """Open the database and migrate its schema. An embedded one that does not exist yet is made only with `create`."""
    if not create and config.database_url is None and not has_database(config.data_dir):
        raise CoverwatchError(
            f"there is no database in {config.data_dir} yet: load events with `coverwatch replay` or "
            "`coverwatch run`, or set database_url"
        )
    with connect(config) as database:
        migrate(database)
        yield database


@contextmanager
def connect(config: Config, name: str = "coverwatch") -> Iterator[Database]:
    """Open the database without migrating it, starting the embedded server if the settings name no other."""

    def revive() -> None:
        with embedded_postgres(config.data_dir):  # entering starts a server that has died
            pass

    with ExitStack() as stack:
        if config.database_url is None:
            url = stack.enter_context(embedded_postgres(config.data_dir))
            database = Database(url, name, revive, keyring=config.keyring)
        else:
            database = Database(config.database_url, name, keyring=config.keyring)
        stack.callback(database.close)
        yield database
