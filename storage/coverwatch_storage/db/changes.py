"""Hearing which models have changed, from the triggers that call the SQL function `wake_workers`."""

import selectors
from collections.abc import Iterator
from contextlib import closing, contextmanager

from coverwatch_storage.db.connection import Connection, Database, one, translated_errors

EVERY_MODEL = ""


class Changes:
    """Collects the names of the models whose rows have changed."""

    def __init__(self, connection: Connection, selector: selectors.BaseSelector) -> None:
        self._connection, self._selector = connection, selector
        self._heard = {EVERY_MODEL}  # Postgres keeps nothing for those who were not listening
        self._tables: int | None = None
        connection.add_notify_handler(lambda notice: self._heard.add(notice.payload))
        connection.execute('LISTEN "coverwatch.work"')
        selector.register(connection, selectors.EVENT_READ)

    def wait(self, seconds: float) -> set[str]:
        """Return the models that have changed since the last call, waiting at most this long for one."""
        if not self._heard:
            self._selector.select(seconds)
        # Any statement reads the notices. This one also shows a restore, which makes the tables anew without any.
        (tables,) = one(self._connection, "SELECT to_regclass('coverwatch.models')::oid")
        heard, self._heard = self._heard, set()
        if tables != self._tables:
            heard.add(EVERY_MODEL)
        self._tables = tables
        return heard


@contextmanager
def listening(database: Database) -> Iterator[Changes]:
    """Listen for changes on a connection outside the pool."""
    with closing(database.connect()) as connection, selectors.DefaultSelector() as selector, translated_errors():
        yield Changes(connection, selector)
