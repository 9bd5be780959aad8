"""Sending to Prometheus Alertmanager. It groups and routes alerts itself, so each is listed separately."""

from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from coverwatch_monitor.text import printable
from coverwatch_streaming.delivery.channels.errors import NEEDLESS, Failure
from coverwatch_streaming.delivery.channels.webhooks import post
from coverwatch_streaming.delivery.destinations import http_url
from coverwatch_streaming.delivery.messages import OutgoingMessage, headline_of
from coverwatch_streaming.network import Network

# Alertmanager forgets its alerts when it restarts, so firing alerts are re-sent at this interval.
REFRESH_SECONDS = 30
# Alertmanager resolves an alert that is not renewed. The lease is long enough to outlast a restart of Coverwatch.
_LEASE = timedelta(hours=4)
_API = "/api/v2/alerts"


def send_to_alertmanager(network: Network, url: str, message: OutgoingMessage) -> Failure | None:
    parsed, now, event = http_url(url), datetime.now(UTC), message.notification.event
    alerts = [
        _converted(alert, message, now if event == "resolved" else now + _LEASE)
        for alert in message.notification.alerts
    ]
    if event == "test":
        labels = {"alertname": "CoverwatchTest", "severity": "none"}
        alerts = [{"labels": labels, "annotations": {"summary": message.title}, "endsAt": now + timedelta(minutes=1)}]
    if not alerts:
        return NEEDLESS
    target = parsed.copy_with(path=parsed.path.rstrip("/").removesuffix(_API) + _API)
    return post(network, target, msgspec.json.encode(alerts), {})


def without_labels_of(ended: list[dict[str, Any]], firing: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Leave out the ended alerts that share their labels with one that still fires: to Alertmanager they are one."""
    taken = {tuple(_labels(alert).items()) for alert in firing}
    return [alert for alert in ended if tuple(_labels(alert).items()) not in taken]


def _labels(alert: dict[str, Any]) -> dict[str, str]:
    # The labels are the alert's identity, so whatever can change is an annotation.
    names = "model", "segment", "signal", "variable", "severity"
    return {"alertname": "Coverwatch", **{name: printable(alert[name]) for name in names if alert[name]}}


def _incident_annotations(alert: dict[str, Any], message: OutgoingMessage) -> dict[str, str]:
    if (number := alert.get("incident_id")) is None:
        return {}
    title = incident["title"] if (incident := message.notification.incident) else alert["incident_title"]
    return {"incident": printable(title), "incident_id": str(number), "incident_url": message.link_to_incident(number)}


def _converted(alert: dict[str, Any], message: OutgoingMessage, ends: datetime) -> dict[str, Any]:
    figures = {name: f"{alert[name]:.6g}" for name in ("value", "alert_limit") if alert[name] is not None}
    return {
        "labels": _labels(alert),
        "annotations": {
            "summary": printable(headline_of(alert)),
            "description": printable(alert["message"]),
            **figures,
            **_incident_annotations(alert, message),
        },
        "startsAt": min(datetime.fromisoformat(alert["raised_at"]), ends),
        "endsAt": ends,
        "generatorURL": message.link_to(alert),
    }
