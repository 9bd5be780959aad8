"""Making a silence, in the same way from a command, a request or a page."""

from datetime import datetime
from zoneinfo import ZoneInfo

from coverwatch_monitor.alerting.matchers import Match, literal
from coverwatch_monitor.errors import UsageError
from coverwatch_monitor.times import parse_duration, to_datetime, to_micros
from coverwatch_storage.alerting.audit import AuditContext
from coverwatch_storage.alerting.silences import add_silence
from coverwatch_storage.db.connection import Database
from coverwatch_storage.queries import alerts, incidents
from coverwatch_storage.queries.context import read_snapshot


def silence(
    database: Database,
    audit: AuditContext,
    reason: str,
    duration: str | None,
    until: str | None,
    *,
    match: Match | None = None,
    alert: int | None = None,
    incident: int | None = None,
) -> tuple[int, datetime]:
    """Add a silence for a `duration` or `until` a time. Return its id, and its end in the zone of its models."""
    match = match or {}
    with read_snapshot(database) as scope:
        subject = {} if alert is None else alerts.alert_details(scope, alert)
        subject = subject if incident is None else incidents.incident(scope, incident)
        zone = ZoneInfo(alerts.zone_of_match(scope, {"model": [literal(subject["model"])]} if subject else match))
    end = _end(audit.at, duration, until, zone)
    with database.transaction() as connection:
        number = add_silence(connection, audit, match, end, reason, alert, incident_id=incident)
    return number, to_datetime(end, zone)


def _end(now: int, duration: str | None, until: str | None, zone: ZoneInfo) -> int:
    if bool(duration) == bool(until):
        raise UsageError("a silence needs one end: give either a duration, such as 14d, or a date to last until")
    if duration:
        try:
            return now + parse_duration(duration)
        except ValueError as error:
            raise UsageError(f"the duration {error}") from None
    try:
        moment = datetime.fromisoformat(until or "")
    except ValueError:
        raise UsageError(f"{until!r} is not a date or a time: write it as 2027-01-08 or 2027-01-08T09:00") from None
    return to_micros(moment if moment.tzinfo else moment.replace(tzinfo=zone))
