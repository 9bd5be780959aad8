"""Telling a whole database from one that is empty, or that is still being restored."""

from collections import Counter
from functools import cache

from coverwatch_monitor.errors import TransientError
from coverwatch_storage.db.connection import Connection, one
from coverwatch_storage.db.core import sa, schema
from coverwatch_storage.db.migrate import check_supported, current_revision, revisions

_KEYS = """
    SELECT relname FROM pg_class c JOIN (
        SELECT indrelid FROM pg_index UNION ALL SELECT conrelid FROM pg_constraint WHERE contype = 'f'
    ) keys ON indrelid = c.oid
    WHERE relnamespace = to_regnamespace('coverwatch')
"""
_EMPTY = (
    "the database has become empty, and this worker will not fill it: restore a backup into it, "
    "or restart the worker to begin anew"
)


def require_whole(connection: Connection) -> None:
    """Raise an error unless every table has its indexes and foreign keys, which a restore makes after its rows."""
    if lacking := _declared_keys() - Counter(table for (table,) in connection.execute(_KEYS)):
        raise TransientError(
            f"the table coverwatch.{min(lacking)} lacks an index or a key: wait until the restore has ended, "
            "or if it has failed, restore again into an empty database"
        )


def guard_against_restores(connection: Connection) -> None:
    """Refuse a running worker's session while its database is empty or half restored.

    A restore makes the tables anew, so each connection is checked once, and again only if their identity changes.
    """
    (identity,) = one(connection, "SELECT to_regclass('coverwatch.models')::oid")
    if identity is not None and identity == connection.checked_schema:
        return
    if identity is None or (revision := current_revision(connection)) is None:
        raise TransientError(_EMPTY)
    check_supported(connection, revision)
    if revision != revisions()[-1]:
        raise TransientError("the database is now an older release's: once it is restored, restart the worker")
    require_whole(connection)
    if not any(connection.exists(table.select()) for table in (schema.models, schema.settings_versions)):
        raise TransientError(_EMPTY)
    connection.checked_schema = identity


@cache
def _declared_keys() -> Counter[str]:
    """Return how many indexes and foreign keys each table has."""
    return Counter(
        table.name
        for table in schema.models.metadata.sorted_tables
        for key in (*table.indexes, *table.constraints)
        if not isinstance(key, sa.PrimaryKeyConstraint) or len(key)  # a table without one has an empty one
    )
