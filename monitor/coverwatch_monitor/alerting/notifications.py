"""Deciding which notifications one subscriber gets about one model, and when. The time is always passed in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from coverwatch_monitor.alerting.wording import importance
from coverwatch_monitor.data.impact import SEVERITIES, Severity

AlertEvent = Literal["firing", "reminder", "resolved"]
IncidentEvent = Literal["opened", "escalated", "updated", "reminder", "resolved"]


@dataclass(frozen=True)
class SubscriberAlert:
    """An alert, and what the subscriber has been sent of it."""

    id: int
    signal: str
    severity: Severity
    state: str
    weight: float  # see `weight_of`
    muted: bool  # it is silenced, or a note that the subscriber did not ask for
    unhandled: bool  # it is open and confirmed, and nobody has acknowledged it at its present severity
    backdated: bool  # it has had its severity since before the last upgrade, by the figures
    is_lasting_break: bool  # it shows that a field is broken now, and not only that it was in the last period
    notified_at: int | None  # when it last was in a notification
    notified_as: Severity | None
    notified_before_upgrade: bool


@dataclass(frozen=True)
class Notified:
    """What the subscriber has been sent of an incident."""

    at: int  # the time of the last notification
    is_open: bool  # as that gave it
    is_closed: bool  # it was reported as resolved, and has not been opened or escalated since
    was_operational: bool  # whether it had only operational alerts when it was last opened, escalated or resolved
    escalations: int
    severities: list[Severity]  # with which it was opened or escalated


@dataclass(frozen=True)
class SubscriberIncident:
    """An incident, with its matching open alerts and those resolved that the subscriber believes firing."""

    id: int
    operational: bool
    resolved: bool
    escalations: int
    alerts: list[SubscriberAlert]
    notified: Notified | None


@dataclass(frozen=True)
class NotificationPolicy:
    remind_every: int | None = None
    follow_up_after: int = 0


@dataclass(frozen=True)
class PlannedNotification:
    incident: SubscriberIncident
    incident_event: IncidentEvent
    event: AlertEvent
    alerts: list[SubscriberAlert]  # the most important first


_Due = Iterator[tuple[IncidentEvent, AlertEvent, list[SubscriberAlert]]]


def plan_notifications(
    incidents: Iterable[SubscriberIncident], policy: NotificationPolicy, now: int, *, backlog: bool, for_people: bool
) -> list[PlannedNotification]:
    """Return the notifications that are due. No incident waits for another.

    With a `backlog` of undelivered notifications, reminders would only pile up behind it.
    """
    planned = [
        PlannedNotification(incident, incident_event, event, _by_importance(alerts))
        for incident in incidents
        for incident_event, event, alerts in (
            _due_once_ended(incident, for_people) if incident.resolved else _due(incident, policy, now, backlog)
        )
    ]
    # Endings go first: a receiver may know an alert and its successor by the same labels.
    return sorted(planned, key=lambda one: one.event != "resolved")


def _by_importance(alerts: Iterable[SubscriberAlert]) -> list[SubscriberAlert]:
    return sorted(alerts, key=lambda alert: (*importance(alert.severity, alert.signal, alert.weight), alert.id))


def _new_and_ended(incident: SubscriberIncident) -> tuple[list[SubscriberAlert], list[SubscriberAlert]]:
    new = [alert for alert in incident.alerts if alert.notified_at is None and alert.unhandled and not alert.muted]
    return new, [alert for alert in incident.alerts if alert.notified_at is not None and alert.state == "resolved"]


def _due_once_ended(incident: SubscriberIncident, for_people: bool) -> _Due:
    """Yield the incident's end. Alerts that join or leave it afterwards are updates, which only programs get."""
    (new, ended), notified = _new_and_ended(incident), incident.notified
    if (notified.is_open if notified else ended) or any(alert.notified_before_upgrade for alert in ended):
        yield "resolved", "resolved", ended
    elif ended and not for_people:
        yield "updated", "resolved", ended
    if not for_people and not all(alert.backdated for alert in new):
        yield "updated", "firing", new


def _due(incident: SubscriberIncident, policy: NotificationPolicy, now: int, backlog: bool) -> _Due:
    (new, ended), known = _new_and_ended(incident), [one for one in incident.alerts if one.notified_at is not None]
    ongoing = [alert for alert in known if alert.state != "resolved" and not alert.muted]
    unheeded = [alert for alert in ongoing if alert.state == "firing"]
    remind = not backlog and _reminder_due(unheeded, policy, now)
    times = [alert.notified_at for alert in known if alert.notified_at is not None]
    times += [incident.notified.at] if incident.notified else []
    follow_up = remind or not times or now >= max(times) + policy.follow_up_after

    if ended and follow_up:
        yield "updated", "resolved", ended
    if _needs_opening(incident, known):
        # Without a new alert, known alerts have come from another incident, or show that a break goes on.
        if unhandled := new or [alert for alert in ongoing if alert.unhandled]:
            yield "opened", "firing" if new else "reminder", unhandled
    elif (new or ongoing) and _has_escalated(incident, known, new + ongoing):
        yield "escalated", "firing" if new else "reminder", new or ongoing
    else:
        if follow_up and not all(alert.backdated for alert in new):
            yield "updated", "firing", new
        if remind:
            yield "reminder", "reminder", unheeded


def _needs_opening(incident: SubscriberIncident, known: list[SubscriberAlert]) -> bool:
    """Return whether the subscriber does not know that the incident is open."""
    notified = incident.notified
    if notified is None:
        return not any(alert.notified_before_upgrade for alert in known)
    # The engine reports a break when its period closes. If it was mended before that, this is only a follow-up.
    is_mended = notified.was_operational and not any(alert.is_lasting_break for alert in incident.alerts)
    return notified.is_closed and not is_mended


def _has_escalated(incident: SubscriberIncident, known: list[SubscriberAlert], firing: list[SubscriberAlert]) -> bool:
    notified = incident.notified
    if incident.escalations > (notified.escalations if notified else 0):
        return True
    # A restatement can make it graver from the start, which the figures do not count as an escalation.
    told = [alert.notified_as for alert in known if alert.notified_as] + (notified.severities if notified else [])
    gravest = max(map(SEVERITIES.index, told), default=len(SEVERITIES))
    return any(SEVERITIES.index(alert.severity) > gravest and not alert.backdated for alert in firing)


def _reminder_due(unheeded: list[SubscriberAlert], policy: NotificationPolicy, now: int) -> bool:
    notified = [alert.notified_at for alert in unheeded if alert.notified_at is not None]
    return policy.remind_every is not None and bool(notified) and now >= min(notified) + policy.remind_every
