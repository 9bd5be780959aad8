"""Bringing a database's schema up to this release."""

from importlib.resources import files

from coverwatch_migrations import definitions
from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Connection, Database, one
from coverwatch_storage.db.grants import renew_grants

_MIGRATIONS = files("coverwatch_migrations")
_OLDEST_POSTGRES = 15


def revisions() -> list[str]:
    """Return the numbers of this release's migrations, in order."""
    return sorted(file.name[:4] for file in (_MIGRATIONS / "versions").iterdir() if file.name.endswith(".sql"))


def migrate(database: Database, target: str | None = None) -> None:
    """Apply the missing migrations, then the views and functions, in one transaction.

    Workers that start together take turns. A `target` stops at that migration, without today's views and functions.
    """
    with database.session() as connection:
        # An analyst's role can read only the views, so it never migrates.
        query = "SELECT FROM pg_namespace WHERE nspname = 'coverwatch' AND NOT has_schema_privilege(oid, 'USAGE')"
        if connection.execute(query).rowcount or not _needs_upgrade(connection, target):
            return
        connection.execute("SELECT pg_advisory_lock(hashtext('coverwatch.migrate'))")
        # Whoever held the lock may have done the work, or may have been a newer release.
        if _needs_upgrade(connection, target):
            _upgrade(database, target)
            renew_grants(connection)
        connection.execute("SELECT pg_advisory_unlock(hashtext('coverwatch.migrate'))")


def inspect(database: Database) -> tuple[str, str | None]:
    """Return the server's version and the schema's revision. Raise an error if Coverwatch could not work here."""
    with database.session() as connection:
        current = current_revision(connection)
        check_supported(connection, current)
        *allowed, read_only = one(
            connection,
            """
            SELECT has_database_privilege(current_database(), 'TEMPORARY'),
                has_database_privilege(current_database(), 'CREATE'), current_setting('transaction_read_only')::boolean
            """,
        )
        if read_only:
            raise CoverwatchError("the database is read-only, as a standby is: point database_url at the primary")
        if not all(allowed):
            raise CoverwatchError("the role lacks a privilege: grant it CREATE and TEMPORARY on the database")
        return str(connection.info.server_version // 10_000), current


def _needs_upgrade(connection: Connection, target: str | None) -> bool:
    """Return whether there is anything to apply. Raise an error for a newer schema, whose views must stay."""
    current = current_revision(connection)
    if current == (target or revisions()[-1]) and (target or _has_present_definitions(connection)):
        return False
    check_supported(connection, current)
    return True


def _has_present_definitions(connection: Connection) -> bool:
    query = "SELECT FROM coverwatch.definitions WHERE digest = %s"
    return connection.execute(query, [definitions.digest(definitions.read())]).rowcount > 0


def current_revision(connection: Connection) -> str | None:
    """Return the number of the last migration applied, or None for an empty database."""
    if one(connection, "SELECT to_regclass('coverwatch.alembic_version')")[0] is None:
        return None
    return one(connection, "SELECT max(version_num) FROM coverwatch.alembic_version")[0]  # type: ignore[no-any-return]


def check_supported(connection: Connection, current: str | None) -> None:
    """Raise an error for a newer schema, or a server that Coverwatch cannot use."""
    if current is not None and current not in revisions():
        raise CoverwatchError(
            f"the database has schema {current}, from a newer release of Coverwatch: upgrade Coverwatch"
        )
    if connection.info.server_version < _OLDEST_POSTGRES * 10_000:
        raise CoverwatchError(f"Coverwatch needs Postgres {_OLDEST_POSTGRES} or newer: upgrade the server")
    if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
        raise CoverwatchError(f"the database's encoding is {encoding}: create one with ENCODING 'UTF8'")


def _upgrade(database: Database, target: str | None) -> None:
    # Imported here: they take most of a second, and most starts have nothing to migrate.
    import sqlalchemy
    from alembic import command
    from alembic.config import Config

    engine = sqlalchemy.create_engine(
        "postgresql+psycopg://",
        creator=database.connect,
        hide_parameters=True,
        poolclass=sqlalchemy.NullPool,
        isolation_level="READ COMMITTED",
    )
    config = Config()
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    config.set_main_option("path_separator", "os")
    try:
        with engine.begin() as connection:
            connection.exec_driver_sql("CREATE SCHEMA IF NOT EXISTS coverwatch")
            config.attributes["connection"] = connection
            command.upgrade(config, target or revisions()[-1])
            if target is None:
                texts = definitions.read()
                connection.exec_driver_sql(definitions.script(texts), execution_options={"no_parameters": True})
                connection.exec_driver_sql("DELETE FROM coverwatch.definitions")
                record = sqlalchemy.text("INSERT INTO coverwatch.definitions VALUES (:digest)")
                connection.execute(record, {"digest": definitions.digest(texts)})
    except sqlalchemy.exc.DBAPIError as error:
        raise error.orig or error from None
