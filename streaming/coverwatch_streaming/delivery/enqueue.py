"""Queueing notifications in the outbox. It is idempotent, so any worker may do it at any time."""

import hashlib
from typing import Any

import msgspec

from coverwatch_monitor.alerting.notifications import PlannedNotification, plan_notifications
from coverwatch_storage.alerting import notification_history, outbox
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.subscriptions import subscriptions
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.records import Model, load_model
from coverwatch_storage.results.reports import wants_reports

ALERT_FIELDS = (
    *("id", "model", "segment", "signal", "variable", "severity", "state", "fired_at", "resolved_at"),
    *("resolution", "cause", "since", "loans", "value", "alert_limit", "message", "raised_at", "incident_id"),
)
_OCCASION = "event", "model", "title", "opened_at", "resolved_at"


def enqueue_notifications(connection: Connection, name: str, now: int, *, catching_up: bool = False) -> None:
    """Queue the notifications that each subscriber is due for a model's incidents.

    While the model is `catching_up`, only operational incidents are queued, since the others may have ended long ago.
    """
    subscribed = subscriptions(connection)
    if not subscribed:
        return
    with connection.transaction():
        model = load_model(connection, name)
        lock_alerts(connection, model.id)
        for subscription in subscribed:
            incidents = notification_history.subscriber_incidents(connection, model, subscription, now)
            incidents = [incident for incident in incidents if incident.operational or not catching_up]
            backlog = bool(incidents) and outbox.has_backlog(connection, model.id, subscription.id)
            policy, for_people = subscription.policy, subscription.is_for_people
            for planned in plan_notifications(incidents, policy, now, backlog=backlog, for_people=for_people):
                _enqueue(connection, (subscription.id, model.id), planned, now)


def enqueue_report(connection: Connection, model: Model, month: str, details: dict[str, Any], now: int) -> None:
    """Queue a notification of a monthly report for each subscription that wants it."""
    for subscription in subscriptions(connection):
        if subscription.channel != "alertmanager" and wants_reports(connection, subscription.match, model.name):
            identity = message_id(subscription.id, "report", model.name, month, details)
            outbox.enqueue(connection, (subscription.id, model.id), "report", identity, now, [], details)


def message_id(*identity: Any) -> str:
    """Return an id that depends only on `identity`, so that receivers can drop duplicates."""
    return f"msg_{_digest(identity)}"


def _enqueue(connection: Connection, route: tuple[int, int], planned: PlannedNotification, now: int) -> None:
    records = notification_history.alert_records(connection, [alert.id for alert in planned.alerts])
    alerts, incident = [_alert_payload(record) for record in records], planned.incident
    fields = _as_json(notification_history.incident_record(connection, incident.id)) | {"event": planned.incident_event}
    escalations = incident.escalations if planned.incident_event in ("opened", "escalated") else 0
    # An alert fires once and resolves once, so the keys identify such a message. Any other needs more.
    occasion: Any = 0
    if planned.incident_event == "reminder":
        occasion = now
    elif planned.event == "reminder" or not alerts:
        occasion = [escalations, *(fields[name] for name in _OCCASION), *(alert["severity"] for alert in alerts)]
    identity = message_id(route[0], planned.event, sorted(alert["key"] for alert in alerts), occasion)
    snapshot = outbox.IncidentSnapshot(fields, incident.operational, escalations)
    outbox.enqueue(connection, route, planned.event, identity, now, alerts, incident=snapshot)


def _alert_payload(alert: dict[str, Any]) -> dict[str, Any]:
    # The key hashes the alert's identity, not its row id, so it is the same after a restore from a backup.
    key = _digest([alert[name] for name in ("model", "segment", "signal", "variable", "fired_at", "repeat")])
    return _as_json({name: alert[name] for name in ALERT_FIELDS}) | {"key": key}


def _as_json(record: dict[str, Any]) -> dict[str, Any]:
    return msgspec.json.decode(msgspec.json.encode(record), type=dict)


def _digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:32]
