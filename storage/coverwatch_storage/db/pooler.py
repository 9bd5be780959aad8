"""Noticing a connection pooler that does not keep a client on one server session."""

import uuid
from collections.abc import Callable
from typing import Any

import psycopg

from coverwatch_monitor.errors import CoverwatchError

AnyConnection = psycopg.Connection[tuple[Any, ...]]

_ROUNDS = 4


def require_own_session(connection: AnyConnection, connect: Callable[[], AnyConnection]) -> None:
    """Raise an error if the connection shares its server session with other clients.

    It sets a variable that means nothing to anyone else. A pooler in transaction or statement mode then either
    loses it, or shows it to a second connection.
    """
    if _value(connection, "pg_backend_pid()") == connection.info.backend_pid:  # a pooler makes up its own
        return
    mark, read = uuid.uuid4().hex, "current_setting('coverwatch.session', true)"
    with connect() as other:
        connection.execute(f"SET coverwatch.session = '{mark}'")
        turns = [connection, connection, other] * _ROUNDS
        if any((_value(client, read) == mark) != (client is connection) for client in turns):
            raise CoverwatchError(
                "database_url leads to a pooler in transaction or statement mode, which loses Coverwatch's locks and "
                "temporary tables: set pool_mode = session for this database or user, or connect to Postgres directly"
            )


def _value(connection: AnyConnection, expression: str) -> Any:
    return connection.execute(f"SELECT {expression}", prepare=False).fetchall()[0][0]
