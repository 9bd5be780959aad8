"""Stores the sessions of browsers that are signed in, so that every worker knows of each and of its end."""

from collections.abc import Collection
from datetime import timedelta

from coverwatch_storage.db.connection import Connection
from coverwatch_storage.db.core import sa, schema


def add_session(connection: Connection, digest: bytes, seconds: float) -> None:
    """Store a session that lasts this long, and delete those that have expired."""
    table = schema.sessions
    connection.run(table.delete().where(table.c.expires_at <= sa.func.now()))
    connection.run(table.insert().values(digest=digest, expires_at=sa.func.now() + timedelta(seconds=seconds)))


def find_session(connection: Connection, digests: Collection[bytes]) -> bytes | None:
    """Return the digest that belongs to a session that has not expired, if any does."""
    columns = schema.sessions.c
    query = sa.select(columns.digest).where(columns.digest.in_(digests), columns.expires_at > sa.func.now())
    found: bytes | None = connection.run(query).scalar()
    return found


def delete_sessions(connection: Connection, digests: Collection[bytes]) -> None:
    connection.run(schema.sessions.delete().where(schema.sessions.c.digest.in_(digests)))
