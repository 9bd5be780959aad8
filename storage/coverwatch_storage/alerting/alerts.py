"""The alerts that people see, kept in line with the figures."""

from coverwatch_monitor.alerting.episodes import (
    AlertChange,
    Episode,
    episodes_of,
    without_awaited_labels,
    without_expected_silence,
)
from coverwatch_monitor.alerting.reconcile import Plan, StoredAlert, reconcile
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import NEVER, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection, one, optional_datetime
from coverwatch_storage.db.core import schema
from coverwatch_storage.models.records import Model

_DETAILS = "cause, since, loans, value, alert_limit"
_FINDING = f"""
    SELECT {_DETAILS}, %(message)s, at, %(resolved_at)s::timestamptz, %(resolution)s FROM coverwatch.alert_changes
    WHERE (model_id, at, signal, segment, variable, aspect, change)
        = (%(model)s, %(fired_at)s, %(signal)s, %(segment)s, %(variable)s, %(aspect)s, 'fired')
"""
# Nobody has yet taken on an alert as graver than it was acknowledged, so routes for the new severity still get it.
_REGRADE = """
    UPDATE coverwatch.alerts a SET severity = %(severity)s, severity_since = %(since)s,
        acknowledgement_inherited = acknowledgement_inherited OR acknowledged_at IS NOT NULL
            AND (a.severity = 'info' OR %(severity)s = 'critical') AND (%(since)s <= m.upgrade_clock) IS NOT true
    FROM coverwatch.models m WHERE m.id = a.model_id AND a.id = %(id)s
"""


def plan_alerts(connection: Connection, model_id: int, episodes: list[Episode], clock: int) -> Plan:
    """Return the changes that would make the stored alerts follow the episodes."""
    return reconcile(episodes, _stored(connection, model_id), clock)


def current_episodes(connection: Connection, model: Model, clock: int) -> list[Episode]:
    """Return the episodes that should be stored as alerts at this clock."""
    query = "SELECT max(at) FROM coverwatch.estimates WHERE (model_id, segment) = (%s, 'all')"
    (applicants_until,) = one(connection, query, [model.id])
    until = clock if applicants_until is None else to_micros(applicants_until)
    episodes = without_awaited_labels(
        _episodes(connection, model.id, model.settings), model.label_rhythm.withheld_after
    )
    return without_expected_silence(episodes, model.settings, until, clock)


def apply_plan(connection: Connection, model_id: int, plan: Plan) -> None:
    cursor = connection.cursor()
    cursor.execute("DELETE FROM coverwatch.alerts WHERE id = ANY (%s)", [plan.delete])
    cursor.executemany(
        "UPDATE coverwatch.alerts SET resolved_at = %s, resolution = %s WHERE id = %s",
        [(optional_datetime(at), resolution, alert_id) for alert_id, at, resolution in plan.resolve],
    )
    cursor.executemany(
        f"UPDATE coverwatch.alerts SET ({_DETAILS}, message, fired_at, resolved_at, resolution) = ({_FINDING}), "
        "confirmed_at = NULL WHERE id = %(id)s",
        [{"id": alert_id, **_parameters(model_id, episode)} for alert_id, episode in plan.rewrite],
    )
    cursor.executemany(
        f"""
        INSERT INTO coverwatch.alerts
            (model_id, signal, segment, variable, aspect, operational, {_DETAILS}, message,
                fired_at, resolved_at, resolution, severity)
        SELECT %(model)s, %(signal)s, %(segment)s, %(variable)s, %(aspect)s, false, *, %(severity)s
        FROM ({_FINDING}) finding
        """,
        [_parameters(model_id, episode) for episode in plan.insert],
    )
    cursor.executemany(
        _REGRADE,
        [{"id": number, "severity": new, "since": to_datetime(since)} for number, new, since in plan.regrade],
    )


def confirm_alerts(connection: Connection, model_id: int, clock: int, min_duration: int) -> None:
    """Pending alerts that have lasted long enough, by the model's clock, are now firing."""
    lasted = "fired_at + %(duration)s * interval '1 microsecond'"
    connection.execute(
        f"""
        UPDATE coverwatch.alerts SET confirmed_at = {lasted}
        WHERE model_id = %(model)s AND confirmed_at IS NULL AND {lasted} <= %(clock)s
            AND (resolved_at > {lasted} OR %(duration)s = 0) IS NOT false
        """,
        {"model": model_id, "clock": optional_datetime(clock), "duration": min_duration},
    )


def lock_alerts(connection: Connection, model_id: int) -> None:
    """Until the transaction ends, nobody else changes the model's alerts or tells of them."""
    connection.execute("SELECT pg_advisory_xact_lock(hashtext('coverwatch.alerts'), %s)", [model_id])


def firing_keys(connection: Connection, model_id: int, at: int) -> set[AlertKey]:
    episodes = _episodes(connection, model_id, None)
    return {episode.key for episode in episodes if episode.fired_at <= at < episode.resolved_at}


def has_fired_since(connection: Connection, model_id: int, variable: str, at: int) -> bool:
    """Return whether the engine has fired an alert on the variable in the whole book after `at`, and it is open."""
    alerts = schema.alerts
    query = alerts.select().filter_by(model_id=model_id, segment="all", variable=variable, resolved_at=None)
    return connection.exists(query.where(~alerts.c.operational, alerts.c.fired_at > to_datetime(at)))


def _parameters(model_id: int, episode: Episode) -> dict[str, object]:
    return {
        "model": model_id,
        **dict(zip(("signal", "segment", "variable", "aspect"), episode.key, strict=True)),
        "fired_at": optional_datetime(episode.fired_at),
        "resolved_at": optional_datetime(episode.resolved_at) if episode.resolution else None,
        "resolution": episode.resolution,
        "message": episode.message,
        "severity": episode.reports[-1].severity,
    }


def _episodes(connection: Connection, model_id: int, settings: ModelSettings | None) -> list[Episode]:
    query = f"SELECT {', '.join(AlertChange._fields)} FROM coverwatch.alert_changes WHERE model_id = %s"
    rows = map(AlertChange._make, connection.execute(query, [model_id]))
    changes = (row._replace(at=to_micros(row.at), since=to_micros(row.since)) for row in rows)  # type: ignore[arg-type]
    return episodes_of(changes, settings)


def _stored(connection: Connection, model_id: int) -> list[StoredAlert]:
    query = """
        SELECT id, signal, segment, variable, aspect, fired_at, resolved_at, resolution, message, severity,
            EXISTS (SELECT FROM coverwatch.notified_alerts WHERE alert_id = a.id)
                OR EXISTS (SELECT FROM coverwatch.actions WHERE alert_id = a.id)
                OR (acknowledged_at IS NOT NULL AND NOT acknowledgement_inherited)
        FROM coverwatch.alerts a WHERE model_id = %s AND NOT operational
    """
    rows = connection.execute(query, [model_id])
    return [
        StoredAlert(
            alert_id,
            Episode(
                (signal, segment, variable, aspect),
                to_micros(fired),
                to_micros(resolved) if resolved else NEVER,
                why,
                text,
            ),
            sent,
            severity,
        )
        for alert_id, signal, segment, variable, aspect, fired, resolved, why, text, severity, sent in rows
    ]
