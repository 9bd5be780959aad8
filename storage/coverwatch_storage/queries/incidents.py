"""Queries on incidents, their alerts and their history."""

from collections.abc import Sequence

from coverwatch_monitor.errors import NotFound
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.alerts import FIRING, OF_MODEL, OF_SEVERITIES, ONE_OR_ALL, in_hand, is_note, urgency
from coverwatch_storage.queries.context import QueryContext

_MOST_ALERTS_IN_FULL = 1000


def listing(database: Database, model: str | None, firing_only: bool, severities: Sequence[str] = ()) -> Table:
    """Return the incidents of one model or of all, oldest first."""
    query = f"SELECT * FROM incidents WHERE {ONE_OR_ALL} AND ({FIRING} OR NOT %s) AND {OF_SEVERITIES}"
    return fetch(database, f"{query} ORDER BY opened_at, id", model, firing_only, list(severities))


def page(
    database: Database, model: str | None, state: str | None, severities: Sequence[str], before: int | None, limit: int
) -> list[Record]:
    """Return up to `limit` incidents with ids below `before`, newest first."""
    query = f"""
        SELECT * FROM incidents WHERE {ONE_OR_ALL} AND (state = %s) IS NOT false AND (id < %s::bigint) IS NOT false
            AND {OF_SEVERITIES}
        ORDER BY id DESC LIMIT %s
    """
    return fetch(database, query, model, state, before, list(severities), limit).records


def incident(scope: QueryContext, number: int) -> Record:
    """Return an incident's row in the view, or raise NotFound."""
    if found := scope.row("SELECT * FROM incidents WHERE id = %(number)s", number=number):
        return found
    raise NotFound(f"there is no incident {number}: a restatement may have removed it before anyone was notified")


def in_full(scope: QueryContext, number: int) -> Record:
    """Return an incident's row, with `escalations`, `diagnosis_result` and its first alerts as `alert_rows`."""
    found = incident(scope, number)
    alerts = alerts_of(scope, found)[:_MOST_ALERTS_IN_FULL]
    result = diagnosis_of(scope, found).get("result")
    return found | {"escalations": escalations(scope, number), "diagnosis_result": result, "alert_rows": alerts}


def diagnosis_of(scope: QueryContext, found: Record) -> Record:
    """Return an incident's diagnosis as `result` and `made_at`, or the `problem` that kept the daemon from one."""
    query = "SELECT result, made_at, problem FROM coverwatch.incident_diagnoses WHERE incident_id = %(number)s"
    return {} if found["cause"] == "data" else scope.row(query, number=found["id"])


def open_incidents(scope: QueryContext) -> list[Record]:
    """Return the model's unresolved incidents, with those that someone has in hand after the rest, and notes last."""
    rows = scope.rows(f"SELECT * FROM incidents WHERE {OF_MODEL} AND resolved_at IS NULL")
    return sorted(rows, key=lambda row: (is_note(row), in_hand(row), gravity(row)))


def gravity(row: Record) -> tuple[object, ...]:
    """Return a key that sorts critical incidents, then warnings, then notes, each with the newest first."""
    return row["severity"] != "critical", is_note(row), -row["opened_at"].timestamp(), row["id"]


def resolved_incidents(scope: QueryContext, most: int | None = None, with_notes: bool = True) -> list[Record]:
    """Return the model's resolved incidents, the last to end first."""
    query = f"""
        SELECT * FROM incidents WHERE {OF_MODEL} AND resolved_at IS NOT NULL AND (%(with_notes)s OR severity <> 'info')
        ORDER BY resolved_at DESC, id LIMIT %(most)s
    """
    return scope.rows(query, most=most, with_notes=with_notes)


def alerts_of(scope: QueryContext, found: Record) -> list[Record]:
    """Return an incident's alerts: the lead, then the open ones, the most important first."""
    rows = scope.rows("SELECT * FROM alerts WHERE incident_id = %(number)s", number=found["id"])
    return sorted(rows, key=lambda row: (row["id"] != found["lead_alert_id"], row["state"] == "resolved", urgency(row)))


def escalations(scope: QueryContext, number: int) -> list[Record]:
    query = """
        SELECT e.at, e.reason FROM coverwatch.incidents, jsonb_to_recordset(escalations) e (at timestamptz, reason text)
        WHERE id = %(number)s ORDER BY e.at
    """
    return scope.rows(query, number=number)


def actions(scope: QueryContext, number: int) -> list[Record]:
    """Return what people did about an incident or about one of its alerts, oldest first."""
    query = """
        SELECT at, actor, action, alert_id, note FROM activity
        WHERE incident_id = %(number)s AND action NOT IN ('pending', 'firing', 'resolved') ORDER BY at
    """
    return scope.rows(query, number=number)


def acceptance_of(scope: QueryContext, number: int) -> Record:
    """Return the incident's acceptance that is in force, or an empty record."""
    query = "SELECT * FROM acceptances WHERE incident_id = %(number)s AND undone_at IS NULL ORDER BY id DESC LIMIT 1"
    return scope.row(query, number=number)


def can_be_accepted(scope: QueryContext, number: int) -> bool:
    query = "SELECT id FROM coverwatch.incidents WHERE id = %(number)s AND resolved_at IS NULL AND NOT operational"
    return bool(scope.row(query, number=number))
