"""The alerts that people see, kept in line with the figures."""

from contextlib import suppress

from psycopg.errors import LockNotAvailable
from psycopg.types.json import Jsonb

from coverwatch_monitor.alerting.episodes import AlertChange, Episode, episodes_of
from coverwatch_monitor.alerting.reconcile import Plan, StoredAlert, reconcile, span_of
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.settings.plan import PLAN_LIMIT
from coverwatch_monitor.times import BEGINNING, NEVER, to_datetime, to_micros
from coverwatch_storage.db.connection import Connection, optional_datetime
from coverwatch_storage.db.core import schema

_CHANGE = ", ".join(AlertChange._fields)
ALL_CHANGES = f"""(
    SELECT model_id, {_CHANGE} FROM coverwatch.alert_changes
    UNION ALL SELECT model_id, {_CHANGE} FROM coverwatch.plan_changes
) changes"""
_DETAILS = "cause, since, loans, value, alert_limit"
_FINDING = f"""
    SELECT {_DETAILS}, %(message)s, at, %(resolved_at)s::timestamptz, %(resolution)s FROM {ALL_CHANGES}
    WHERE (model_id, at, signal, segment, variable, aspect, change)
        = (%(model)s, %(fired_at)s, %(signal)s, %(segment)s, %(variable)s, %(aspect)s, 'fired')
"""
_SPANS = """
    jsonb_to_recordset({}) span (
        signal text, segment text, variable text, aspect text, fired_at timestamptz, resolved_at timestamptz
    )
"""
_HAS_ITS_KEY = """
    (model_id, segment, signal, variable, aspect) = (%(model)s, span.segment, span.signal, span.variable, span.aspect)
"""
# OFFSET 0 makes Postgres look each episode up in the index, whatever its statistics say.
_CHANGES = f"""
    SELECT {_CHANGE} FROM {ALL_CHANGES} WHERE model_id = %(model)s AND at BETWEEN %(since)s AND %(until)s
    UNION
    SELECT own.* FROM coverwatch.incidents i, {_SPANS.format("i.episodes")}, LATERAL (
        SELECT {_CHANGE} FROM {ALL_CHANGES}
        WHERE {_HAS_ITS_KEY} AND at BETWEEN span.fired_at AND span.resolved_at AND at < %(since)s
            AND (change <> 'fired' OR at = span.fired_at)
        OFFSET 0
    ) own
    WHERE i.id = ANY (%(incidents)s::bigint[])
"""
# After a restatement, an alert that was sent can stand for several episodes, of which some are in other incidents.
_STORED = f"""
    SELECT id, signal, segment, variable, aspect, fired_at, resolved_at, resolution, message, severity,
        notified IS NOT NULL OR EXISTS (SELECT FROM coverwatch.actions WHERE alert_id = a.id)
            OR (acknowledged_at IS NOT NULL AND NOT acknowledgement_inherited)
    FROM coverwatch.alerts a WHERE NOT operational AND id = ANY (ARRAY(
        SELECT id FROM coverwatch.alerts WHERE incident_id = ANY (%(incidents)s::bigint[])
        UNION SELECT id FROM coverwatch.alerts WHERE incident_id IS NULL AND model_id = %(model)s
        UNION SELECT own.id FROM {_SPANS.format("%(spans)s")}, LATERAL (
            SELECT id FROM coverwatch.alerts
            WHERE {_HAS_ITS_KEY} AND fired_at < span.resolved_at AND resolved_at > span.fired_at
            OFFSET 0
        ) own
    ))
"""
# Nobody has yet taken on an alert as graver than it was acknowledged, so routes for the new severity still get it.
_REGRADE = """
    UPDATE coverwatch.alerts a SET severity = %(severity)s, severity_since = %(since)s,
        acknowledgement_inherited = acknowledgement_inherited OR acknowledged_at IS NOT NULL
            AND (a.severity = 'info' OR %(severity)s = 'critical') AND (%(since)s <= m.upgrade_clock) IS NOT true
    FROM coverwatch.models m WHERE m.id = a.model_id AND a.id = %(id)s
"""


def plan_alerts(
    connection: Connection, model_id: int, episodes: list[Episode], incidents: list[int], clock: int
) -> Plan:
    """Return the changes that would make the stored alerts of these incidents follow the episodes."""
    return reconcile(episodes, _stored(connection, model_id, episodes, incidents), clock)


def read_episodes(
    connection: Connection,
    model_id: int,
    settings: ModelSettings | None,
    since: int,
    incidents: list[int],
    until: int = NEVER,
) -> list[Episode]:
    """Return the episodes that have fired from `since` to `until`, and the earlier ones of these incidents."""
    parameters = {"model": model_id, "since": to_datetime(since), "until": to_datetime(until), "incidents": incidents}
    rows = map(AlertChange._make, connection.execute(_CHANGES, parameters, prepare=False))
    changes = (row._replace(at=to_micros(row.at), since=to_micros(row.since)) for row in rows)  # type: ignore[arg-type]
    return episodes_of(changes, settings)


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
    """Until the transaction ends, nobody else changes the model's alerts or notifies anyone of them."""
    connection.execute("SELECT pg_advisory_xact_lock(hashtext('coverwatch.alerts'), %s)", [model_id])


def try_lock_alerts(connection: Connection, model_id: int) -> bool:
    """Take `lock_alerts` if it is free within a few seconds, and return whether it was."""
    with suppress(LockNotAvailable), connection.transaction():
        connection.execute("SET LOCAL lock_timeout = '3s'")
        lock_alerts(connection, model_id)
        return True
    return False


def end_stuck_lock_holder(connection: Connection, model_id: int, seconds: float) -> bool:
    """End the connection that holds `lock_alerts`, if its transaction is older than this. Return whether one was."""
    query = """
        SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (hashtext('coverwatch.alerts')::oid, %s::oid, 2)
            AND granted AND datname = current_database() AND usename = current_user
            AND xact_start < now() - make_interval(secs => %s)
    """
    return connection.execute(query, [model_id, seconds]).rowcount > 0


def firing_keys(connection: Connection, model_id: int, at: int) -> set[AlertKey]:
    """Return the engine's alerts that were open at an instant."""
    episodes = read_episodes(connection, model_id, None, BEGINNING, [], at)
    return {episode.key for episode in episodes if episode.resolved_at == NEVER and episode.key[0] != PLAN_LIMIT}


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


def _stored(connection: Connection, model_id: int, episodes: list[Episode], incidents: list[int]) -> list[StoredAlert]:
    spans = [span_of(episode) for episode in episodes if episode.resolved_at < NEVER]
    parameters = {"model": model_id, "incidents": incidents, "spans": Jsonb(spans)}
    rows = connection.execute(_STORED, parameters, prepare=False)
    return [
        StoredAlert(
            number,
            Episode(tuple(key), to_micros(fired), to_micros(ended) if ended else NEVER, why, text),
            sent,
            severity,
        )
        for number, *key, fired, ended, why, text, severity, sent in rows
    ]
