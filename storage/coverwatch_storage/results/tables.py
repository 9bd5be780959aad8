"""Storing the engine's figures, and comparing the stored ones with a recomputation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from coverwatch_monitor.data.results import ResultRows, Rows
from coverwatch_monitor.times import BEGINNING, NEVER
from coverwatch_storage.db import binary_copy
from coverwatch_storage.db.background import Background
from coverwatch_storage.db.connection import Connection, one, optional_datetime

# Each table, with the columns that tell apart its rows of one step and segment.
TABLES = {
    "segments": (),
    "coverage": (),
    "stability": (),
    "estimates": (),
    "unbooked": ("month_start",),
    "endings": (),
    "thresholds": ("valid_from",),
    "calibration_cusums": (),
    "early_cusums": (),
    "vintages": ("month_start",),
    "projections": ("month_start",),
    "default_effects": ("effect",),
    "characteristics": ("variable", "quarter_start"),
    "proofs": (),
    "overrides": ("period_start", "side", "reason"),
    "exposures": (),
    "reported_exposures": ("cohort_start",),
    "matured_exposures": (),
    "versions": ("version",),
    "version_steps": ("version", "stage"),
    "signal_states": ("signal",),
    "baselines": ("valid_from", "n"),
    "bins": ("variable", "valid_from"),
    "grade_backtests": ("span", "grade"),
    "backtests": ("span",),
    "fairness": ("measure",),
    "signal_readings": ("signal", "variable", "period_start"),
    "alert_changes": ("signal", "variable", "aspect", "change"),
}
# Alerts and incidents are made from these, so a sweep's rows are held back and replace the old ones all at once.
_HELD = ("alert_changes", "version_steps")
# The runner reads these among a slice's results, so they stay there until it ends.
_KEPT = (*_HELD, "baselines")
# Fewer rows are not worth a statement of their own.
_EARLY_ROWS = 1000
_SPAN = "model_id = %(model)s AND at > %(after)s AND at <= %(until)s"
# Another processor may round a logarithm differently in the last bit.
_TOLERANCE = 1e-9
_column_types: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class Difference:
    """A stored row that differs from its recomputation."""

    table: str
    key: dict[str, Any]
    what: str


def append(connection: Connection, model_id: int, figures: ResultRows) -> None:
    """Add the results of new steps."""
    for table, chunks in figures.tables.items():
        _copying(connection, table, f"coverwatch.{table}", model_id, chunks)()


def early_writer(connection: Connection, model_id: int) -> Callable[[ResultRows, Background], None]:
    """Return a function that moves the larger tables from the results to Postgres. `append` adds the rest."""
    _types(connection, "segments")  # now, while no other thread uses the connection

    def write(figures: ResultRows, background: Background) -> None:
        for table, chunks in list(figures.tables.items()):
            if table not in _KEPT and sum(rows.count for rows in chunks) >= _EARLY_ROWS:
                del figures.tables[table]
                background.submit(_copying(connection, table, f"coverwatch.{table}", model_id, chunks))

    return write


def replace(connection: Connection, model_id: int, after: int, until: int, figures: ResultRows) -> int:
    """Replace the span's results, writing only the rows that differ, and return their number.

    The rows that alerts are made from wait for `release_held`.
    """
    span, changed = _span(model_id, after, until), 0
    for table in TABLES:
        _stage(connection, table, model_id, figures)
        if table in _HELD:
            statement = f"""
                WITH staged AS (DELETE FROM new_{table} RETURNING *)
                INSERT INTO coverwatch.held_rows (model_id, table_name, after, until, content)
                SELECT %(model)s, '{table}', %(after)s, %(until)s, coalesce(json_agg(staged), '[]') FROM staged
            """
            connection.execute(statement, span)
        else:
            changed += _write_staged(connection, table, span)
    return changed


def clear_staged(connection: Connection) -> None:
    """Empty the temporary tables as a commit does, for another `replace` in the same transaction."""
    connection.execute(";".join(f"DELETE FROM new_{table}" for table in TABLES))


def release_held(connection: Connection, model_id: int) -> int:
    """Put the rows that `replace` held back in their tables, and return the number that differ."""
    whole, changed = _span(model_id, BEGINNING, NEVER), 0
    for table in _HELD:
        _stage(connection, table, model_id, ResultRows())
        # A sweep that was sent back has passed some steps twice, and its last word counts.
        statement = f"""
            WITH held AS (
                DELETE FROM coverwatch.held_rows WHERE (model_id, table_name) = (%(model)s, '{table}') RETURNING *
            )
            INSERT INTO new_{table}
            SELECT * FROM coverwatch.{table} WHERE {_SPAN}
                AND NOT EXISTS (SELECT FROM held WHERE at > after AND at <= until)
            UNION ALL
            SELECT new.* FROM held, json_populate_recordset(NULL::coverwatch.{table}, content::json) new
            WHERE held.id = (SELECT max(id) FROM held WHERE new.at > after AND new.at <= until)
        """
        connection.execute(statement, whole)
        changed += _write_staged(connection, table, whole)
    return changed


def discard_after(connection: Connection, model_id: int, after: int) -> None:
    span = _span(model_id, after, NEVER)
    for table in TABLES:
        connection.execute(f"DELETE FROM coverwatch.{table} WHERE {_SPAN}", span)
    connection.execute("DELETE FROM coverwatch.held_rows WHERE model_id = %(model)s AND after >= %(after)s", span)
    statement = "UPDATE coverwatch.held_rows SET until = least(until, %(after)s) WHERE model_id = %(model)s"
    connection.execute(statement, span)


def differences(
    connection: Connection, model_id: int, after: int, until: int, figures: ResultRows
) -> Iterator[Difference]:
    """Yield the differences between the span's stored results and these."""
    for table, key in TABLES.items():
        _stage(connection, table, model_id, figures)
        stored = f"SELECT * FROM coverwatch.{table} WHERE {_SPAN}"
        sides: list[dict[tuple[Any, ...], dict[str, Any]]] = []
        identity = ("at", "segment", *key)
        for query in (f"({stored}) EXCEPT ALL TABLE new_{table}", f"TABLE new_{table} EXCEPT ALL ({stored})"):
            found = connection.execute(query, _span(model_id, after, until), binary=True)
            rows = (dict(zip(_types(connection, table), row, strict=True)) for row in found.fetchall())
            sides.append({tuple(row[name] for name in identity): row for row in rows})
        for values in sorted(sides[0].keys() | sides[1].keys()):
            if what := describe_difference(sides[0].get(values), sides[1].get(values)):
                yield Difference(table, dict(zip(identity, values, strict=True)), what)
        connection.execute(f"DELETE FROM new_{table}")


def describe_difference(stored: dict[str, Any] | None, recomputed: dict[str, Any] | None) -> str:
    if stored is None or recomputed is None:
        return "the row is missing" if stored is None else "the ledger gives no such row"
    return "; ".join(
        f"{name} is {stored[name]}, recomputed {recomputed[name]}"
        for name in stored
        if not _same(stored[name], recomputed[name])
    )


def _write_staged(connection: Connection, table: str, span: dict[str, Any]) -> int:
    """Make the table's span equal `new_<table>`, and return the number of rows that differed."""
    identity = ", ".join(("at", "segment", *TABLES[table]))
    statement = f"""
        WITH compared AS MATERIALIZED (
            SELECT old.place AS old_place, new.place AS new_place
            FROM (SELECT ctid AS place, record_send(t) AS content FROM coverwatch.{table} t WHERE {_SPAN}) old
            FULL JOIN (SELECT ctid AS place, record_send(t) AS content FROM new_{table} t) new USING (content)
            WHERE old.place IS NULL OR new.place IS NULL
        ), removed AS (
            DELETE FROM coverwatch.{table} WHERE ctid = ANY (ARRAY(SELECT old_place FROM compared))
            RETURNING {identity}
        ), added AS (
            INSERT INTO coverwatch.{table}
            SELECT * FROM new_{table} WHERE ctid = ANY (ARRAY(SELECT new_place FROM compared))
            RETURNING {identity}
        )
        SELECT count(*) FROM (TABLE removed UNION TABLE added) changed
    """
    return int(one(connection, statement, span)[0])


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_TOLERANCE, abs_tol=1e-12) or (math.isnan(one) and math.isnan(other))
    return bool(one == other)


def _span(model_id: int, after: int, until: int) -> dict[str, Any]:
    return {"model": model_id, "after": optional_datetime(after), "until": optional_datetime(until)}


def _stage(connection: Connection, table: str, model_id: int, figures: ResultRows) -> None:
    """Copy one table's results into the temporary table `new_<table>`."""
    connection.execute(f"CREATE TEMP TABLE IF NOT EXISTS new_{table} (LIKE coverwatch.{table}) ON COMMIT DELETE ROWS")
    if table in figures.tables:
        _copying(connection, table, f"new_{table}", model_id, figures.tables[table])()


def _copying(connection: Connection, table: str, target: str, model_id: int, chunks: list[Rows]) -> Callable[[], None]:
    """Encode rows, and return the task of copying them into `target`."""
    names, content = binary_copy.encode(_types(connection, table), chunks, model_id)
    columns = ", ".join(f'"{name}"' for name in names)

    def run() -> None:
        with connection.cursor().copy(f"COPY {target} ({columns}) FROM STDIN (FORMAT binary)") as copy:
            copy.write(content)

    return run


def _types(connection: Connection, table: str) -> dict[str, str]:
    """Return a table's columns with their types. The first call reads those of all."""
    if not _column_types:
        query = """
            SELECT name, array_agg(ARRAY[attname, typname]::text[] ORDER BY attnum)
            FROM unnest(%s::text[]) name JOIN pg_attribute ON attrelid = ('coverwatch.' || name)::regclass
                JOIN pg_type ON pg_type.oid = atttypid
            WHERE attnum > 0 AND NOT attisdropped GROUP BY name
        """
        _column_types.update({name: dict(pairs) for name, pairs in connection.execute(query, [list(TABLES)])})
    return _column_types[table]
