"""Read-only queries for people and scripts."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg

from coverwatch_monitor.errors import TransientError, UsageError
from coverwatch_storage.db.connection import Database, raise_if_out_of_time

Record = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """A query's column names, rows and column types."""

    columns: list[str]
    rows: Iterable[tuple[Any, ...]]
    types: Sequence[str] = ()

    @property
    def records(self) -> list[Record]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]


@contextmanager
def read_only(
    database: Database,
    query: str,
    parameters: Sequence[Any] | Record | None = None,
    *,
    keeps_limits: bool = False,
    seconds: float | None = None,
) -> Iterator[Table]:
    """Run one statement with `monitoring` on the search path. Rows are fetched as they are used.

    With `seconds`, a statement that takes longer fails with `UsageError`.
    """
    with database.connect(keeps_limits=keeps_limits) as connection:
        try:
            with connection.transaction(force_rollback=True):
                # For this transaction alone, since a pooler may pass the session on as it is.
                connection.execute("SET TRANSACTION READ ONLY")
                connection.execute("SET LOCAL search_path = monitoring, public; SET LOCAL cursor_tuple_fraction = 1")
                if seconds is not None:
                    connection.execute(f"SET LOCAL statement_timeout = {round(1000 * seconds)}")
                # Neither way accepts a second statement, which could end the read-only transaction.
                if re.match(r"\s*(explain|show)\b", query, re.IGNORECASE):
                    cursor = connection.execute(query, parameters, prepare=True)
                else:
                    cursor = connection.cursor("result")
                    cursor.itersize = 5000
                    cursor.execute(query.strip().rstrip(";"), parameters)
                with cursor:
                    described = cursor.description or []
                    yield Table(
                        [found.name for found in described], iter(cursor), [found.type_display for found in described]
                    )
        except psycopg.Error as error:
            if seconds is not None and isinstance(error, psycopg.errors.QueryCanceled):
                raise UsageError(
                    f"the query took over {seconds:g} s: make it quicker, or raise its time_limit"
                ) from None
            raise_if_out_of_time(error)
            if connection.broken:
                raise TransientError("the connection to Postgres was lost: try again") from None
            raise UsageError(_explain(error, query)) from None


def fetch(database: Database, query: str, *parameters: Any, **named: Any) -> Table:
    """Run a read-only query, and return all its rows."""
    with read_only(database, query, parameters or named or None) as result:
        return Table(result.columns, list(result.rows), result.types)


def _explain(error: psycopg.Error, query: str) -> str:
    message = error.diag.message_primary or str(error)
    reads = re.match(r"[\s(]*(select|with|table|values|explain|show|--|/\*)", query, re.IGNORECASE)
    if not reads or error.sqlstate in ("25006", "0A000") or "multiple commands" in message:
        return f"only a single query that reads is allowed ({message})"
    return f"the query failed: {message}. " + (
        error.diag.message_hint or "docs/reference/sql.md lists the views and columns."
    )
