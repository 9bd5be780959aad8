"""Queries that list alerts, silences and subscriptions, for commands and pages."""

import json
from collections.abc import Iterable, Sequence

from coverwatch_monitor.alerting.matchers import Match
from coverwatch_monitor.alerting.wording import importance, weight_of
from coverwatch_monitor.errors import NotFound
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries.adhoc import Record, Table, fetch
from coverwatch_storage.queries.context import QueryContext

ONE_OR_ALL = "(model = %s) IS NOT false"  # every model, if the parameter is null
OF_MODEL = "(model = %(model)s) IS NOT false"  # the same, for a context
FIRING = "(resolved_at IS NULL AND state IN ('firing', 'acknowledged'))"  # the first part has an index
OF_SEVERITIES = "(severity = ANY (nullif(%s::text[], '{}'))) IS NOT false"  # every severity, if the list is empty
# Whether the match of the silence `s` can concern the model `m`.
_CONCERNS = "coverwatch.matches(s.match - ARRAY['segment', 'signal', 'variable', 'severity'], m.model, '', '', '', '')"
_ZONE = f"""(
    SELECT CASE WHEN min(zone) = max(zone) THEN min(zone) ELSE 'UTC' END
    FROM (SELECT model, settings ->> 'timezone' AS zone FROM models) m WHERE {_CONCERNS}
) AS zone"""


def alerts(database: Database, model: str | None, firing_only: bool, severities: Sequence[str] = ()) -> Table:
    """Return the alerts of one model or of all, oldest first."""
    query = f"SELECT * FROM alerts WHERE {ONE_OR_ALL} AND ({FIRING} OR NOT %s) AND {OF_SEVERITIES}"
    return fetch(database, f"{query} ORDER BY fired_at, id", model, firing_only, list(severities))


def alert(database: Database, alert_id: int) -> Record:
    """Return an alert's row in the view, or raise NotFound."""
    for found in fetch(database, "SELECT * FROM alerts WHERE id = %s", alert_id).records:
        return found
    raise NotFound(f"there is no alert {alert_id}: a restatement may have removed it before anyone was notified")


def alert_page(
    database: Database,
    model: str | None,
    state: str | None,
    severities: Sequence[str],
    before: int | None,
    limit: int,
    incident_id: int | None,
) -> list[Record]:
    """Return up to `limit` alerts with ids below `before`, newest first."""
    query = f"""
        SELECT * FROM alerts WHERE {ONE_OR_ALL} AND (state = %s) IS NOT false AND (id < %s::bigint) IS NOT false
            AND (%s::bigint IS NULL OR incident_id = %s) AND {OF_SEVERITIES}
        ORDER BY id DESC LIMIT %s
    """
    return fetch(database, query, model, state, before, incident_id, incident_id, list(severities), limit).records


def open_alerts(scope: QueryContext, segment: str | None = None) -> list[Record]:
    """Return the model's open alerts, sorted by `urgency`."""
    query = f"""
        SELECT id, model, segment, signal, variable, severity, state, fired_at, resolved_at, value, alert_limit, loans,
            cause, silenced_until, acknowledged_by, incident_id
        FROM alerts WHERE {OF_MODEL} AND resolved_at IS NULL AND (segment = %(segment)s) IS NOT false
    """
    return sorted(scope.rows(query, segment=segment), key=urgency)


def urgency(alert: Record) -> tuple[object, ...]:
    """Return an alert's sort key: by `gravity`, but with those in hand after the rest, and notes last."""
    return is_note(alert), in_hand(alert), gravity(alert)


def gravity(alert: Record) -> tuple[object, ...]:
    """Return a key that sorts critical alerts, then warnings, then notes, each with the most important first."""
    weight = weight_of(alert["signal"], alert["value"], alert["alert_limit"], alert["loans"])
    return *importance(alert["severity"], alert["signal"], weight), alert["id"]


def is_note(row: Record) -> bool:
    """Return whether an alert or an incident is true, but no work for anyone."""
    return bool(row["severity"] == "info")


def split_notes(rows: Iterable[Record]) -> tuple[list[Record], list[Record]]:
    """Return the alerts or incidents that need a person, and then the notes. Both keep their order."""
    rows = list(rows)
    return [row for row in rows if not is_note(row)], [row for row in rows if is_note(row)]


def in_hand(row: Record) -> bool:
    """Return whether an alert or an incident needs nobody's attention: it is not firing, or it is silenced."""
    return row["state"] != "firing" or row["silenced_until"] is not None


def resolved_alerts(scope: QueryContext) -> list[Record]:
    return scope.rows(f"SELECT * FROM alerts WHERE {OF_MODEL} AND resolved_at IS NOT NULL ORDER BY resolved_at DESC")


def alert_details(scope: QueryContext, number: int) -> Record:
    """Return an alert's row and whether it is operational. The record is empty if there is no such alert."""
    query = "SELECT v.*, a.operational FROM alerts v JOIN coverwatch.alerts a USING (id) WHERE id = %(number)s"
    return scope.row(query, number=number)


def history_of(scope: QueryContext, number: int) -> list[Record]:
    """Return the actions on an alert and its notifications, in order of time."""
    return scope.rows(
        """
        SELECT at, actor, action, note FROM activity WHERE alert_id = %(number)s
            OR (alert_id IS NULL AND incident_id = (SELECT incident_id FROM alerts WHERE id = %(number)s))
        UNION ALL
        SELECT coalesce(n.delivered_at, n.created_at), 'coverwatch', 'notification ' || n.state, n.event || ', to '
            || s.destination
        FROM coverwatch.notified_alerts t JOIN coverwatch.notifications n ON n.id = t.notification_id
        JOIN coverwatch.subscriptions s ON s.id = n.subscription_id WHERE t.alert_id = %(number)s
        ORDER BY 1
        """,
        number=number,
    )


def active_silences(scope: QueryContext) -> list[Record]:
    """Return the silences in force that can concern the model, each with the `zone` in which to show its times."""
    query = f"""
        SELECT s.*, {_ZONE} FROM silences s, (SELECT %(model)s::text AS model) m
        WHERE active AND (m.model IS NULL OR {_CONCERNS}) ORDER BY expires_at, id
    """
    return scope.rows(query)


def silences_on(scope: QueryContext, kind: str, number: int) -> list[Record]:
    """Return the silences in force that cover an alert, an incident, or one of an incident's open alerts."""
    own = "a.id = %(number)s" if kind == "alert" else "a.incident_id = %(number)s AND a.resolved_at IS NULL"
    query = f"""
        SELECT s.*, {_ZONE} FROM silences s
        WHERE active AND (%(kind)s = 'incident' AND s.incident_id = %(number)s OR EXISTS (
            SELECT FROM alerts a WHERE {own} AND (s.incident_id IS NULL OR s.incident_id = a.incident_id)
                AND coverwatch.matches(s.match, a.model, a.segment, a.signal, a.variable, a.severity)
        )) ORDER BY expires_at, id
    """
    return scope.rows(query, kind=kind, number=number)


def zone_of_match(scope: QueryContext, match: Match) -> str:
    """Return the time zone of the models that a match can concern, or UTC if they do not share one."""
    return str(scope.row(f"SELECT {_ZONE} FROM (SELECT %(match)s::jsonb AS match) s", match=json.dumps(match))["zone"])


def silences(database: Database, active_only: bool) -> Table:
    return fetch(database, "SELECT * FROM silences WHERE active OR NOT %s ORDER BY id", active_only)


def subscriptions(database: Database) -> Table:
    """Return the subscriptions, each with its counts of delivered, pending and failed notifications."""
    query = """
        SELECT s.*, coalesce(sent.total, 0) AS delivered, counts.* FROM subscriptions s
        LEFT JOIN coverwatch.notification_totals sent ON (sent.subscription_id, sent.state) = (s.id, 'delivered'),
        LATERAL (
            SELECT count(*) FILTER (WHERE state = 'pending') AS pending,
                count(*) FILTER (WHERE state = 'failed') AS failed,
                (array_agg(last_error ORDER BY id) FILTER (WHERE last_error IS NOT NULL))[1] AS last_error
            FROM coverwatch.notifications WHERE subscription_id = s.id AND (state = 'pending' OR state = 'failed')
        ) counts ORDER BY s.id
    """
    return fetch(database, query)
