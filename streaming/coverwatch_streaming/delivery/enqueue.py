"""Queueing notifications in the outbox. It is idempotent, so any worker may do it at any time."""

import hashlib
from typing import Any

import msgspec

from coverwatch_monitor.alerting.notifications import PlannedNotification, plan_notifications
from coverwatch_storage.alerting import notification_history, outbox
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.notification_pruning import close_finished, prune_notifications
from coverwatch_storage.alerting.outbox import Route
from coverwatch_storage.alerting.subscriptions import subscriptions
from coverwatch_storage.db.connection import Connection
from coverwatch_storage.models.records import Model, load_model
from coverwatch_storage.results.reports import wants_reports
from coverwatch_streaming.delivery.destinations import recipients_of

ALERT_FIELDS = (
    *("id", "model", "segment", "signal", "variable", "severity", "state", "fired_at", "resolved_at"),
    *("resolution", "cause", "since", "loans", "value", "alert_limit", "message", "raised_at", "incident_id"),
)
_OCCASION = "event", "model", "title", "opened_at", "resolved_at"


def enqueue_notifications(connection: Connection, name: str, now: int, *, catching_up: bool = False) -> bool:
    """Queue the notifications that each recipient is due for a model's incidents, and return whether any were.

    While the model is `catching_up`, only operational incidents are queued, since the others may have ended long ago.
    """
    subscribed = subscriptions(connection)
    if not subscribed:
        return False
    with connection.transaction():
        model = load_model(connection, name)
        lock_alerts(connection, model.id)
        postponed, has_grown = set(), False
        for subscription in subscribed:
            for recipient in recipients_of(subscription):
                route = Route(subscription.id, model.id, recipient)
                incidents = notification_history.subscriber_incidents(connection, model, subscription, recipient, now)
                incidents = [incident for incident in incidents if incident.operational or not catching_up]
                postponed |= {alert.id for incident in incidents if not incident.resolved for alert in incident.ended}
                policy, for_people = subscription.policy, subscription.is_for_people
                backlog = bool(incidents and policy.remind_every) and outbox.has_backlog(connection, route)
                for planned in plan_notifications(incidents, policy, now, backlog=backlog, for_people=for_people):
                    _enqueue(connection, route, planned, now)
                    has_grown = True
        if not catching_up:
            close_finished(connection, model.id, list(postponed))
        if has_grown:
            prune_notifications(connection, model.id)
    return has_grown


def enqueue_report(connection: Connection, model: Model, month: str, details: dict[str, Any], now: int) -> None:
    """Queue a notification of a monthly report for each subscription that wants it."""
    for subscription in subscriptions(connection):
        if subscription.channel != "alertmanager" and wants_reports(connection, subscription.match, model.name):
            for recipient in recipients_of(subscription):
                route = Route(subscription.id, model.id, recipient)
                identity = _new_id(connection, route, "report", model.name, month, details)
                outbox.enqueue(connection, route, "report", identity, now, [], details)


def _new_id(connection: Connection, route: Route, *content: Any) -> str:
    """Return an id that follows from the content, so that receivers can drop what a restored backup sends again.

    What must be said a second time, such as that an incident is critical again, gets another.
    """
    identity = f"msg_{_digest([route.subscription_id, *content, *filter(None, [route.recipient])])}"
    while outbox.is_id_taken(connection, identity):
        identity = f"msg_{_digest(identity)}"
    return identity


def _enqueue(connection: Connection, route: Route, planned: PlannedNotification, now: int) -> None:
    records = notification_history.alert_records(connection, [alert.id for alert in planned.alerts])
    alerts, incident = [_alert_payload(record) for record in records], planned.incident
    fields = _as_json(notification_history.incident_record(connection, incident.id)) | {"event": planned.incident_event}
    is_announcement = planned.incident_event in ("opened", "escalated")
    escalations = incident.escalations if is_announcement else incident.last_word.escalations
    # An alert fires once and resolves once, so the keys identify such a message. Any other needs more.
    occasion: Any = 0
    if planned.incident_event == "reminder":
        occasion = now
    elif planned.event == "reminder" or not alerts:
        occasion = [escalations, *(fields[name] for name in _OCCASION), *(alert["severity"] for alert in alerts)]
    identity = _new_id(connection, route, planned.event, sorted(alert["key"] for alert in alerts), occasion)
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
