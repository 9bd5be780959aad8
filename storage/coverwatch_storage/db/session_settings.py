"""The settings that Coverwatch gives its own sessions, whatever the server, the database or the role has."""

from typing import Any

import psycopg

# How values are written and statements are read.
FORMATS = {
    "timezone": "UTC",
    "datestyle": "ISO",
    "intervalstyle": "postgres",
    "extra_float_digits": "1",
    "bytea_output": "hex",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "transform_null_equals": "off",
    "quote_all_identifiers": "off",
    # A statement must see what was committed while it waited for a lock.
    "default_transaction_isolation": "read committed",
    "default_transaction_deferrable": "off",
    "jit": "off",
}
# A session waits its turn for locks, and is idle within a transaction while the engine computes.
NO_TIME_LIMITS = dict.fromkeys(
    (
        *("statement_timeout", "lock_timeout", "transaction_timeout"),
        *("idle_in_transaction_session_timeout", "idle_session_timeout"),
    ),
    "0",
)
# Every internal query has an index made for it. The planner is held to them because a table that is being
# filled has no statistics yet, and a plan made for an empty table is ruinous on a full one.
BY_INDEX = {"enable_seqscan": "off", "max_parallel_workers_per_gather": "0", "plan_cache_mode": "auto"}


def pin(connection: psycopg.Connection[Any], settings: dict[str, str]) -> None:
    """Set these for the session, apart from any that an older server lacks.

    They are no options of the connection, since PgBouncer refuses those.
    """
    query = """
        SELECT set_config(name, value, false) FROM unnest(%s::text[], %s::text[]) wanted (name, value)
        WHERE current_setting(name, true) IS NOT NULL
    """
    connection.execute(query, [list(settings), list(settings.values())], prepare=False)
    # The driver goes by the style that was last announced. PgBouncer announces that of its first server connection,
    # and Postgres announces only changes.
    if connection.info.parameter_status("IntervalStyle") != FORMATS["intervalstyle"]:
        for style in ("iso_8601", FORMATS["intervalstyle"]):
            connection.execute(f"SET intervalstyle = {style}")
