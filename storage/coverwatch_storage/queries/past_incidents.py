"""A model's incidents and alerts as they stood at an earlier time, with nothing that came later."""

from collections import defaultdict
from dataclasses import fields
from datetime import datetime

from coverwatch_monitor.alerting.episodes import Episode, Report, stored_impact
from coverwatch_monitor.alerting.incidents import Incident, IncidentFields, group_into_incidents
from coverwatch_monitor.alerting.operational_incidents import group_operational
from coverwatch_monitor.alerting.reconcile import overlap
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.times import NEVER, parse_duration, to_datetime, to_micros
from coverwatch_storage.alerting.incident_exposure import with_sizes
from coverwatch_storage.alerting.incident_version import with_version
from coverwatch_storage.alerting.settling import episodes_until
from coverwatch_storage.models.records import Model
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.context import QueryContext
from coverwatch_storage.results.clock_moves import acted_by

_STORED = """
    SELECT a.*, ARRAY(
        SELECT to_char(at AT TIME ZONE %(zone)s, 'YYYY-MM-DD') || ' ' || action || ' by ' || actor
            || coalesce(': ' || note, '')
        FROM coverwatch.actions
        WHERE (alert_id = a.id OR (alert_id IS NULL AND incident_id = a.incident_id)) AND at <= %(acted_by)s
        ORDER BY id
    ) || ARRAY(
        SELECT to_char(s.created_at AT TIME ZONE %(zone)s, 'YYYY-MM-DD') || ' silenced by ' || created_by
            || ': ' || reason
        FROM coverwatch.silences s
        WHERE coverwatch.matches(s.match, %(model)s, a.segment, a.signal, a.variable, a.severity)
            AND s.incident_id IS NULL AND s.created_at <= %(acted_by)s AND s.expires_at > a.raised_at
            AND (a.resolved_at <= %(until)s AND s.created_at >= greatest(a.resolved_at, a.raised_at)) IS NOT true
            AND NOT EXISTS (SELECT FROM coverwatch.actions WHERE (silence_id, alert_id) = (s.id, a.id))
        ORDER BY s.id
    ) AS handling
    FROM coverwatch.alerts a WHERE model_id = %(model_id)s AND fired_at <= %(until)s ORDER BY fired_at, id
"""
_NOT_STORED: Record = {"id": None, "incident_id": None, "handling": [], "value": None, "alert_limit": None}


def incidents_between(scope: QueryContext, model: Model, start: int, until: int) -> list[Record]:
    """Return the incidents that had an alert firing after `start`, as at `until`. Each has those as `alerts`.

    They are grouped and sized again from the alert changes up to then. The stored alerts give their numbers and what
    people did. One that a restatement has since removed has no number.
    """
    connection, settings = scope.connection, model.settings
    rows = scope.rows(_STORED, until=to_datetime(until), acted_by=to_datetime(acted_by(connection, model, until)))
    episodes = episodes_until(connection, model, until)
    stored, others = _match(episodes, [(_episode(row, until), row) for row in rows])
    lasting, found = parse_duration(settings.min_duration), list[Record]()

    def is_shown(episode: Episode) -> bool:
        own = stored.get(id(episode), {})
        confirmed_at = episode.fired_at + (0 if own.get("operational") else lasting)
        return confirmed_at <= until and episode.resolved_at > max(start, confirmed_at - (not lasting))

    of_engine = group_into_incidents(episodes, settings)
    for position, incident in enumerate([*of_engine, *group_operational(others)]):
        if not (shown := [_alert(one, stored) for one in incident.episodes if is_shown(one)]):
            continue
        number = next(filter(None, (stored.get(id(one), {}).get("incident_id") for one in incident.episodes)), None)
        if position < len(of_engine):
            incident = with_version(connection, model, with_sizes(connection, model, incident), until)
        elif continued := next((row for row in found if row["id"] == number), None):
            continued["alerts"] += shown
            continue
        found.append(_record(incident) | {"id": number, "model": model.name, "alerts": shown})
    return found


def _match(episodes: list[Episode], alerts: list[tuple[Episode, Record]]) -> tuple[dict[int, Record], list[Episode]]:
    """Return each episode's stored alert under its `id`, and the episodes of the alerts that stand by themselves.

    Those are the alerts on feeds, and the ones that people were told of before a restatement withdrew them.
    """
    by_key: dict[AlertKey, list[Episode]] = defaultdict(list)
    for episode in episodes:
        by_key[episode.key].append(episode)
    stored, others = dict[int, Record](), []
    for own, row in alerts:
        same = [] if row["operational"] else [one for one in by_key[own.key] if overlap(one, own)]
        stored |= {id(one): row for one in same if id(one) not in stored or one.fired_at == own.fired_at}
        if not same and (row["operational"] or row["resolution"] == "withdrawn"):
            stored[id(own)] = row
            others.append(own)
    return stored, others


def _episode(row: Record, until: int) -> Episode:
    key, fired_at = (row["signal"], row["segment"], row["variable"], row["aspect"]), to_micros(row["fired_at"])
    report = Report(fired_at, row["severity"], row["cause"], stored_impact(key, row["impact"], fired_at, row["loans"]))
    if row["resolved_at"] is None or to_micros(row["resolved_at"]) > until:
        return Episode(key, fired_at, NEVER, None, row["message"], [report])
    return Episode(key, fired_at, to_micros(row["resolved_at"]), row["resolution"], row["message"], [report])


def _alert(episode: Episode, stored: dict[int, Record]) -> Record:
    own = stored.get(id(episode), _NOT_STORED)
    return {name: own[name] for name in _NOT_STORED} | {
        **dict(zip(("signal", "segment", "variable"), episode.key, strict=False)),
        "severity": episode.reports[-1].severity,
        "loans": episode.reports[0].impact.loans,
        "message": episode.message,
        "fired_at": to_datetime(episode.fired_at),
        "resolved_at": _ended(episode.resolved_at),
        "resolution": episode.resolution,
    }


def _record(incident: Incident) -> Record:
    row = {column.name: getattr(incident, column.name) for column in fields(IncidentFields)}
    times = {"opened_at": to_datetime(incident.opened_at), "resolved_at": _ended(incident.resolved_at)}
    return row | times | {"signal": incident.episodes[0].key[0]}


def _ended(at: int) -> datetime | None:
    return None if at == NEVER else to_datetime(at)
