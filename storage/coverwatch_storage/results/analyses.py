"""What `diagnose` and `explore` read and leave in the database."""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from coverwatch_monitor.data.impact import Impact
from coverwatch_storage.alerting.alerts import ALL_CHANGES
from coverwatch_storage.db.connection import Connection, optional_datetime
from coverwatch_storage.db.core import postgresql, sa, schema
from coverwatch_storage.ledger.erasure import hold_off_erasure
from coverwatch_storage.models.records import Model


def store_diagnosis(connection: Connection, alert_id: int, diagnosis: Any) -> None:
    """Store an alert's diagnosis in place of any earlier one. Do nothing if the alert no longer exists."""
    result = sa.literal(msgspec.json.decode(msgspec.json.encode(diagnosis)), postgresql.JSONB)
    if_alert_exists = sa.select(schema.alerts.c.id, result).where(schema.alerts.c.id == alert_id)
    insert = postgresql.insert(schema.diagnoses).from_select(["alert_id", "result"], if_alert_exists)
    replacement = {"result": insert.excluded.result, "made_at": sa.func.now()}
    connection.run(insert.on_conflict_do_update(index_elements=["alert_id"], set_=replacement))


def stored_diagnosis(connection: Connection, alert_id: int) -> tuple[Any, ...] | None:
    """Return an alert's diagnosis and when it was made, or None."""
    row = connection.run(schema.diagnoses.select().filter_by(alert_id=alert_id)).first()
    return None if row is None else (row.result, row.made_at)


def latest_impact(connection: Connection, alert_id: int) -> Impact | None:
    """Return an alert's newest account of its cause, if it has given one."""
    query = f"""
        SELECT changes.impact FROM coverwatch.alerts a
        JOIN {ALL_CHANGES} USING (model_id, segment, signal, variable, aspect)
        WHERE a.id = %s AND at >= a.fired_at AND at < coalesce(a.resolved_at, 'infinity') AND changes.impact <> ''
        ORDER BY at DESC LIMIT 1
    """
    row = connection.execute(query, [alert_id]).fetchone()
    return msgspec.json.decode(row[0], type=Impact) if row else None


def declined_applicants(
    connection: Connection, model: Model, start: int, end: int, field: str | None
) -> list[tuple[Any, ...]]:
    """Return the id, PD and value of `field` for each applicant declined in the range."""
    query = """
        SELECT DISTINCT ON (loan_id) loan_id, pd, attributes::jsonb -> %s::integer FROM coverwatch.scores
        WHERE model_id = %s AND scored_at >= %s AND scored_at < %s AND NOT accepted AND no_loan IS NULL
        ORDER BY loan_id, scored_at DESC
    """
    position = None if field is None else model.field_names.index(field)
    return connection.execute(query, [position, model.id, optional_datetime(start), optional_datetime(end)]).fetchall()


def store_exploration(
    connection: Connection, model: Model, start: int, end: int, rows: Iterable[Sequence[Any]]
) -> None:
    """Replace the window's list of applicants to explore. A row is a rank, id, PD, uncertainty, loss and cost."""
    hold_off_erasure(connection, model.id)
    first, last = optional_datetime(start), optional_datetime(end)
    connection.run(schema.exploration.delete().filter_by(model_id=model.id, scored_from=first, scored_to=last))
    connection.cursor().executemany(
        """
        INSERT INTO coverwatch.exploration
            (model_id, scored_from, scored_to, rank, loan_id, pd, uncertainty, expected_loss, expected_cost)
        SELECT %s, %s, %s, %s, %s, %s, %s, %s, %s
        WHERE EXISTS (SELECT FROM coverwatch.scores WHERE model_id = %s AND loan_id = %s)
        """,
        [[model.id, first, last, *row, model.id, row[1]] for row in rows],
    )
