"""Connections to Postgres, and the one place where its errors become Coverwatch's."""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from typing import Any, cast

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.string import BytesBinaryDumper

from coverwatch_monitor.errors import CoverwatchError, TransientError, UsageError
from coverwatch_monitor.times import to_datetime, to_micros
from coverwatch_storage.db.core import sa
from coverwatch_storage.db.cursor import Cursor
from coverwatch_storage.db.encryption import Keyring
from coverwatch_storage.db.pooler import require_own_session
from coverwatch_storage.db.session_settings import BY_INDEX, FORMATS, NO_TIME_LIMITS, pin

# Binary timestamps count microseconds from 2000.
POSTGRES_EPOCH = 946_684_800_000_000
# A dead peer is noticed within a minute, rather than after the system's two hours.
_CONNECTION_DEFAULTS = {
    "connect_timeout": 10,
    "keepalives_idle": 20,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
}
# Connections beyond these are closed as soon as they are returned.
IDLE_CONNECTIONS = 8
# Enough for all of a worker's threads at once. Any further thread waits for a free connection.
MAX_CONNECTIONS = 34
# Only its own session can freeze a temporary table, so an old connection holds back the whole database's freezing.
_RECYCLE_SECONDS = 300
# The classes of SQLSTATE that say how the server or the connection is, and nothing about the statement.
_PASSING_CLASSES = ("08", "25", "28", "40", "53", "55", "57", "58")
# How many seconds a statement may take, for whoever is being served by this thread or task. Zero is no limit.
time_limit = ContextVar[float]("time_limit", default=0)


class Connection(psycopg.Connection[tuple[Any, ...]]):
    """A Postgres connection. `execute` takes SQL text and `run` a Core statement, in the same transaction."""

    core: "sa.Connection"  # set by `Database.session`
    keyring: Keyring  # likewise
    time_limit: float = 0  # the one in force
    checked_schema: int | None = None  # for `Database.guard`

    def run(
        self, statement: "sa.Executable", rows: Sequence[dict[str, Any]] | None = None
    ) -> "sa.CursorResult[*tuple[Any, ...]]":
        """Run a Core statement, or with `rows` run it once for each. The result's columns can be read by name."""
        with _driver_errors():
            return self.core.execute(statement, rows)

    def exists(self, query: "sa.Select[*tuple[Any, ...]]") -> bool:
        """Return whether the query finds a row."""
        return bool(self.run(sa.select(query.exists())).scalar_one())


class Database:
    """Hands out connections from SQLAlchemy's bounded pool. Safe to share between threads."""

    def __init__(
        self,
        url: str,
        name: str = "coverwatch",
        revive: Callable[[], None] | None = None,
        *,
        keyring: Keyring | None = None,
        max_connections: int = MAX_CONNECTIONS,
        wait_seconds: float = 30,
        recycle_seconds: float = _RECYCLE_SECONDS,
    ) -> None:
        """Prepare the pool without connecting. `revive` restarts the embedded server."""
        self.url, self._revive, self._keyring = url, revive, keyring or Keyring()
        given = _parse_url(url)
        self._parameters: dict[str, Any] = {
            **_CONNECTION_DEFAULTS,
            **given,
            "application_name": name,
            "client_encoding": "UTF8",
        }
        self._max_connections, self._recycle_seconds = max_connections, recycle_seconds
        self._has_own_sessions = False
        self.guard: Callable[[Connection], None] | None = None  # may refuse a session, by raising an error
        self._renewal: threading.Event | None = None  # setting it ends the thread that renews idle connections
        self._renewal_lock = threading.RLock()
        idle = min(IDLE_CONNECTIONS, max_connections)
        self._engine = sa.create_engine(
            "postgresql+psycopg://",
            creator=self._connect_for_pool,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            use_native_hstore=False,
            pool_size=idle,
            max_overflow=max_connections - idle,
            pool_timeout=wait_seconds,
            pool_pre_ping=True,
            pool_recycle=recycle_seconds,
            pool_use_lifo=True,  # the last one used has its statements prepared
        )
        # Without casts on parameters, an id too large for its column finds nothing instead of raising an error.
        self._engine.dialect.bind_typing = sa.BindTyping.NONE

    def connect(self, *, keeps_limits: bool = False) -> Connection:
        """Open a connection outside the pool, for SQL text only. It has the server's own planner settings.

        With `keeps_limits` it also has the server's time limits, as a person's own query should.
        """
        connection = self._open_with(FORMATS if keeps_limits else FORMATS | NO_TIME_LIMITS)
        with translated_errors():
            _limit_time(connection)
        return connection

    @contextmanager
    def session(self) -> Iterator[Connection]:
        """Lend a connection in autocommit mode. After any error it is closed, which releases its locks."""
        with translated_errors(), _driver_errors():
            try:
                core = self._engine.connect()
            except sa.exc.TimeoutError:
                raise TransientError(
                    f"all {self._max_connections} of this process's connections to Postgres are busy: "
                    "look for slow or blocked queries in pg_stat_activity, and try again"
                ) from None
            try:
                connection = cast(Connection, core.connection.driver_connection)
                connection.core, connection.keyring = core, self._keyring
                core.begin()  # sends nothing in autocommit mode, but stops SQLAlchemy from rolling back by itself
                _limit_time(connection)
                if self.guard is not None:
                    self.guard(connection)
                yield connection
            except BaseException:
                core.invalidate()
                raise
            finally:
                core.close()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Lend a connection inside a transaction, which commits if the block succeeds."""
        with self.session() as connection, connection.transaction():
            yield connection

    def close(self) -> None:
        """Close the idle connections."""
        with self._renewal_lock:
            if self._renewal is not None:
                self._renewal.set()
            self._renewal = None
            self._engine.dispose()

    def _renew_idle(self, stopped: threading.Event) -> None:
        """Borrow all the idle connections at once, so that the pool replaces the old ones that no work reaches."""
        with self._renewal_lock, suppress(CoverwatchError), ExitStack() as borrowed:
            for _ in range(0 if stopped.is_set() else cast("sa.QueuePool", self._engine.pool).checkedin()):
                borrowed.enter_context(self.session())

    def _open(self) -> Connection:
        try:
            return Connection.connect(autocommit=True, **self._parameters)
        except psycopg.OperationalError:
            if self._revive is None:
                raise
        self._revive()
        return Connection.connect(autocommit=True, **self._parameters)

    def _open_with(self, settings: dict[str, str]) -> Connection:
        with translated_errors(), ExitStack() as on_error:
            connection = on_error.enter_context(closing(self._open()))
            if not self._has_own_sessions:  # first, or a pooler would pass our settings on to its other clients
                require_own_session(connection, self._open)
                self._has_own_sessions = True
            pin(connection, settings)
            on_error.pop_all()
        return connection

    def _connect_for_pool(self) -> Connection:
        connection = self._open_with(FORMATS | NO_TIME_LIMITS | BY_INDEX)
        connection.cursor_factory = Cursor
        if self._renewal is None:
            self._start_renewal()
        return connection

    def _start_renewal(self) -> None:
        with self._renewal_lock:
            if self._renewal is None:
                self._renewal = threading.Event()
                arguments = weakref.ref(self), self._renewal, self._recycle_seconds
                threading.Thread(target=_keep_renewing, args=arguments, name="connections", daemon=True).start()


def _limit_time(connection: Connection) -> None:
    if (seconds := time_limit.get()) != connection.time_limit:
        connection.execute(f"SET statement_timeout = {math.ceil(seconds * 1000)}")
        connection.time_limit = seconds


def raise_if_out_of_time(error: psycopg.Error) -> None:
    """Raise a plain error if this one is the `time_limit` striking."""
    if isinstance(error, errors.QueryCanceled) and (seconds := time_limit.get()):
        raise TransientError(
            f"The database took over {seconds:g} seconds to answer, so the query was stopped. Try again, choose a "
            "shorter time range, or use the command line, which has no such limit."
        ) from None


def _keep_renewing(reference: "weakref.ref[Database]", stopped: threading.Event, seconds: float) -> None:
    while not stopped.wait(seconds) and (database := reference()) is not None:
        database._renew_idle(stopped)
        del database


@contextmanager
def snapshot(connection: Connection) -> Iterator[None]:
    """Run a transaction that sees the database as of one instant, whatever is ingested meanwhile."""
    with connection.transaction():
        connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield


def one(connection: Connection, query: str, parameters: Any = None) -> tuple[Any, ...]:
    """Return the first row of an SQL query that always gives one."""
    row = connection.execute(query, parameters).fetchone()
    assert row is not None
    return row


def copy_rows(connection: Connection, table: str, columns: dict[str, str], rows: Iterable[Sequence[Any]]) -> None:
    """Write rows with binary COPY. `columns` maps each column's name to the type that its values are sent as."""
    cursor = connection.cursor()
    cursor.adapters.register_dumper(None, BytesBinaryDumper)  # runs in C, unlike the default for bytea
    with cursor.copy(f"COPY {table} ({', '.join(columns)}) FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(list(columns.values()))
        write = copy.write_row
        for row in rows:
            write(row)


def optional_datetime(micros: int | None) -> datetime | None:
    """Convert microseconds since 1970 to a datetime, keeping None."""
    return None if micros is None else to_datetime(micros)


def optional_micros(value: datetime | None) -> int | None:
    """Convert a datetime to microseconds since 1970, keeping None."""
    return None if value is None else to_micros(value)


def _parse_url(url: str) -> dict[str, Any]:
    """Return a URL's connection parameters. The driver's own error is hidden, since it can quote the password."""
    with suppress(psycopg.ProgrammingError):
        given = conninfo_to_dict(url.replace("postgresql+psycopg://", "postgresql://", 1))
        if "@" not in "".join(str(given.get(part, "")).lstrip("@") for part in ("host", "port", "dbname")):
            return given
    raise UsageError(
        "database_url is not a Postgres URL: write postgresql://user:password@host:5432/name, "
        "with any @, / or % in the password percent-encoded"
    )


@contextmanager
def _driver_errors() -> Iterator[None]:
    """Raise the driver's own error in place of SQLAlchemy's wrapper, so that Core and SQL text fail alike."""
    try:
        yield
    except sa.exc.StatementError as error:
        raise error.orig or error from None


@contextmanager
def translated_errors() -> Iterator[None]:
    """Turn the driver's errors about outages, conflicts and privileges into Coverwatch's."""
    try:
        yield
    except errors.InsufficientPrivilege as error:
        raise CoverwatchError(
            f"Postgres refused: {_first_line(error)}. Coverwatch's role needs CREATE and TEMPORARY on its database."
        ) from None
    except (errors.TransactionRollback, errors.ForeignKeyViolation) as error:
        raise TransientError(f"another worker changed the same rows ({_first_line(error)}); try again") from None
    except (errors.UndefinedTable, errors.InvalidSchemaName) as error:
        raise CoverwatchError(
            f"the database lacks a part of Coverwatch's schema ({_first_line(error)}). If it is being restored, wait "
            "for that to end. If not, restore a backup into an empty database."
        ) from None
    except (psycopg.OperationalError, psycopg.InterfaceError, errors.ReadOnlySqlTransaction) as error:
        raise_if_out_of_time(error)
        if error.sqlstate is not None and error.sqlstate[:2] not in _PASSING_CLASSES:
            raise CoverwatchError(
                f"Postgres refused: {_first_line(error)}. Trying again will not help; its log has the statement."
            ) from None
        raise TransientError(
            f"Postgres is not available: {_first_line(error)}. Check database_url and that the server is running."
        ) from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
