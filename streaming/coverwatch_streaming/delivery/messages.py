"""Formatting a notification: as JSON for programs, and as text for people."""

import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from typing import Any

import msgspec

from coverwatch_monitor.alerting.incidents import GRAVER
from coverwatch_monitor.alerting.wording import headline
from coverwatch_monitor.text import printable
from coverwatch_storage.alerting.outbox import Notification

PAYLOAD_VERSION = 1
# Half of what Kafka and most web servers take by default.
LARGEST_PAYLOAD_BYTES = 500_000
_ALERTS_LISTED = 8
_LONGEST_TITLE, _LONGEST_LINE = 240, 1200
_OPENINGS = {"escalated": "Escalated: ", "updated": "Update: ", "reminder": "Still firing: ", "resolved": "Resolved: "}
_MARKS = {"critical": "[critical] ", "info": "[note] "}
_HEADINGS = {"firing": "New alerts:", "reminder": "Open alerts:", "resolved": "Alerts that have ended:"}


@dataclass(frozen=True)
class OutgoingMessage:
    """A notification with its title, text, link and JSON payload."""

    notification: Notification
    base_url: str

    @property
    def id(self) -> str:
        return self.notification.webhook_id

    @property
    def event(self) -> str:
        """Return what has happened to the incident. A notification without one has only its own event."""
        incident, event = self.notification.incident, self.notification.event
        return incident["event"] if incident else "opened" if event == "firing" else event

    @property
    def is_downgrade(self) -> bool:
        """Return whether it says that the incident is less grave than the receiver was told."""
        return (self.event, self.notification.event) == ("updated", "reminder")

    @property
    def subject(self) -> dict[str, Any] | None:
        """Return the incident. A notification queued before there were incidents has its first alert instead."""
        incident, alerts = self.notification.incident, self.notification.alerts
        if incident or not alerts:
            return incident
        return alerts[0] | {"title": headline_of(alerts[0]), "summary": ""}

    @property
    def link(self) -> str:
        """Return the page of the incident, or else of the first alert or the report."""
        incident, alerts = self.notification.incident, self.notification.alerts
        if incident:
            return self.link_to_incident(incident["id"])
        return self.link_to(alerts[0]) if alerts else self.base_url + self.notification.details.get("path", "/")

    def link_to(self, alert: dict[str, Any]) -> str:
        return f"{self.base_url}/alerts/{alert['id']}"

    def link_to_incident(self, number: int) -> str:
        return f"{self.base_url}/incidents/{number}"

    @property
    def title(self) -> str:
        if (subject := self.subject) is None:
            return _cut(self.notification.details["summary"], _LONGEST_TITLE)
        mark = "" if self.event == "resolved" else _MARKS.get(subject["severity"], "")
        title = f"{_OPENINGS.get(self.event, '')}{mark}{self.notification.model}: {subject['title']}"
        return _cut(title, _LONGEST_TITLE)

    @property
    def text(self) -> str:
        """Return the body for people. Line breaks inside users' values are escaped."""
        subject = self.subject
        lines = self.notification.details.get("lines", []) if subject is None else self._lines(subject)
        return "\n".join([*(_cut(line, _LONGEST_LINE) for line in lines), "", self.link]).strip()

    def payload(self, most_bytes: int = LARGEST_PAYLOAD_BYTES) -> bytes:
        """Return the JSON body. If it would exceed `most_bytes`, the lowest-priority alerts are omitted and counted."""
        notification, incident = self.notification, self.notification.incident
        alerts = [alert | {"incident_id": alert.get("incident_id")} for alert in notification.alerts]
        if incident and len(msgspec.json.encode(incident)) > most_bytes // 2:
            incident = {name: _shortened(value) for name, value in incident.items()}
        body = {
            "version": PAYLOAD_VERSION,
            "id": self.id,
            "type": f"alert.{notification.event}" if self.subject else notification.event,
            "timestamp": notification.created_at,
            "model": notification.model or None,
            "summary": self.title,
            "url": self.link_to(alerts[0]) if alerts else self.link,
            "incident": incident and incident | {"url": self.link},
            "omitted": len(alerts),
            "alerts": [],
        }
        room = most_bytes - len(msgspec.json.encode(body))
        sizes = accumulate(len(msgspec.json.encode(alert)) + 1 for alert in alerts)
        kept = [alert for alert, size in zip(alerts, sizes, strict=True) if size <= room]
        return msgspec.json.encode(body | {"omitted": len(alerts) - len(kept), "alerts": kept})

    def _lines(self, subject: dict[str, Any]) -> list[str]:
        alerts, lines = self.notification.alerts, [subject["summary"]]
        if self.event == "resolved":
            moved = subject["resolution"] == "withdrawn" and not alerts
            lines = [f"It has ended ({subject['resolution']}).", *["Any open alerts are in another incident."] * moved]
        elif self.event == "escalated":
            graver = GRAVER.get(subject["severity"], "it has grown")
            lines.append(f"It has escalated: {subject['escalation'] or graver}.")
        elif self.is_downgrade:
            lines.append(f"It is now {'a warning' if subject['severity'] == 'warning' else 'only a note'}.")
        lines = [" ".join(filter(None, lines))]
        if alerts and (len(alerts) > 1 or alerts[0]["message"] != subject["summary"] or self.event != "opened"):
            lines += ["", _HEADINGS[self.notification.event], f"- {alerts[0]['message']}"]
            lines += [f"- {_cut(headline_of(alert), _LONGEST_TITLE)}" for alert in alerts[1:_ALERTS_LISTED]]
            lines += [f"- and {len(alerts) - _ALERTS_LISTED:,} more"] * (len(alerts) > _ALERTS_LISTED)
        return lines


def headline_of(alert: dict[str, Any]) -> str:
    return headline(alert["signal"], alert["variable"], alert["segment"])


def announcement(event: str, summary: str) -> Notification:
    """Return a notification that is sent once and not stored: a test or a heartbeat."""
    return Notification(f"msg_{uuid.uuid4().hex}", event, "", datetime.now(UTC), details={"summary": summary})


def _shortened(value: Any) -> Any:
    if isinstance(value, list):
        return [_cut(text, 40) for text in value[:_ALERTS_LISTED]]
    return _cut(value, _LONGEST_TITLE) if isinstance(value, str) else value


def _cut(text: str, longest: int) -> str:
    text = printable(text)
    return text if len(text) <= longest else text[: longest - 3] + "..."
