"""What subscribers are told, and putting it in the outbox."""

import hashlib
from collections.abc import Mapping
from typing import Any

import msgspec

from coverwatch_monitor.alerts import subject_of
from coverwatch_storage import outbox
from coverwatch_storage.database import Connection
from coverwatch_streaming.delivery.subscriptions import matches

PAYLOAD_VERSION = 1
ALERT_FIELDS = (
    *("id", "model", "segment", "signal", "variable", "severity", "state", "fired_at", "resolved_at"),
    *("resolution", "cause", "since", "loans", "value", "alert_limit", "message"),
)


def enqueue_notifications(connection: Connection, model: str) -> None:
    """Idempotent: a subscription hears once that an alert fires, and, if it did, once that it resolved."""
    for subscription in outbox.subscriptions(connection):
        for alert in outbox.untold_alerts(connection, model, subscription.id):
            if alert["state"] == "resolved" or matches(subscription.match, alert):
                identity = _webhook_id(subscription.id, alert)
                outbox.enqueue(connection, subscription.id, alert["id"], alert["state"], identity, alert_payload(alert))


def alert_payload(alert: Mapping[str, Any]) -> str:
    subject = subject_of(alert["signal"], alert["variable"])
    summary = f"{alert['model']}: {subject} in {alert['segment']} is {alert['state']}"
    return payload(f"alert.{alert['state']}", summary, [{name: alert[name] for name in ALERT_FIELDS}])


def payload(kind: str, summary: str, alerts: list[dict[str, Any]]) -> str:
    return msgspec.json.encode(
        {"version": PAYLOAD_VERSION, "type": kind, "summary": summary, "alerts": alerts}
    ).decode()


def _webhook_id(subscription_id: int, alert: Mapping[str, Any]) -> str:
    """Made from what the alert is, not its number, so a database restored from a backup repeats the same id."""
    identity = [alert[name] for name in ("model", "segment", "signal", "variable", "fired_at", "repeat", "state")]
    return "msg_" + hashlib.sha256(msgspec.json.encode([subscription_id, *identity])).hexdigest()[:32]
