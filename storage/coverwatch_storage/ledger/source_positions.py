"""How far each model has read its queries and folders. A position commits together with its events."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from psycopg.types.json import Jsonb

from coverwatch_storage.db.connection import Connection, one, optional_datetime, optional_micros

_OWN = "WHERE (model_id, feed) = (%(model)s, %(feed)s)"


@dataclass(frozen=True)
class SourceState:
    """What is known of one feed's source."""

    # The ledger had reached this time before the last whole poll began, so no earlier event is still unread.
    complete_to: int | None = None
    is_complete: bool = False  # whether the last poll read all that there was
    polled_seconds: float | None = None  # since the last poll ended
    problem: str | None = None


@dataclass(frozen=True)
class SourceKey:
    """One model's feed, and the name of its source. A source with another name is read from its beginning."""

    model: int
    feed: str
    name: str


@contextmanager
def polling_lock(connection: Connection, key: SourceKey) -> Iterator[bool]:
    """Yield whether this session has become the only one that polls the source."""
    lock, parameters = "hashtext('coverwatch.source.' || %s), %s", [key.feed, key.model]
    (held,) = one(connection, f"SELECT pg_try_advisory_lock({lock})", parameters)
    yield held  # after an error the session is closed, and the lock with it
    if held:
        connection.execute(f"SELECT pg_advisory_unlock({lock})", parameters)


def state_of(connection: Connection, key: SourceKey) -> SourceState:
    query = f"""
        SELECT complete_to, is_complete, extract(epoch FROM now() - polled_at)::float8, problem
        FROM coverwatch.sources {_OWN} AND name = %(name)s
    """
    row = connection.execute(query, vars(key)).fetchone()
    return SourceState() if row is None else SourceState(optional_micros(row[0]), *row[1:])


def begin_poll(connection: Connection, key: SourceKey) -> dict[str, Any]:
    """Return the source's position, and forget any other source of the feed."""
    connection.execute(f"DELETE FROM coverwatch.sources {_OWN} AND name <> %(name)s", vars(key))
    connection.execute(
        """
        INSERT INTO coverwatch.sources (model_id, feed, name) VALUES (%(model)s, %(feed)s, %(name)s)
        ON CONFLICT DO NOTHING
        """,
        vars(key),
    )
    return dict(one(connection, f"SELECT position FROM coverwatch.sources {_OWN}", vars(key))[0])


def move_position(connection: Connection, key: SourceKey, changes: dict[str, Any]) -> bool:
    """Set some entries of the position. Return False if the feed has been reset since the poll began."""
    query = f"UPDATE coverwatch.sources SET position = position || %(changes)s {_OWN} AND name = %(name)s"
    return connection.execute(query, vars(key) | {"changes": Jsonb(changes)}).rowcount == 1


def end_poll(
    connection: Connection, key: SourceKey, *, is_complete: bool, reached: int | None, problem: str | None
) -> None:
    """Record a poll's result. `reached` is how far the ledger had got before it began."""
    connection.execute(
        f"""
        UPDATE coverwatch.sources SET polled_at = now(), is_complete = %(is_complete)s, problem = %(problem)s,
            complete_to = CASE WHEN %(is_complete)s THEN %(reached)s ELSE complete_to END
        {_OWN} AND name = %(name)s
        """,
        vars(key) | {"is_complete": is_complete, "reached": optional_datetime(reached), "problem": problem},
    )
