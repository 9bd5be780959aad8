"""Deciding which notifications one recipient gets about one model, and when. The time is always passed in.

There is one rule: the recipient's last word on each incident must be its present state and severity. Where they
differ, a notification is due. Updates and reminders only add detail.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from coverwatch_monitor.alerting.wording import importance
from coverwatch_monitor.data.impact import SEVERITIES, Severity

AlertEvent = Literal["firing", "reminder", "resolved"]
IncidentEvent = Literal["opened", "escalated", "updated", "reminder", "resolved"]


@dataclass(frozen=True)
class SubscriberAlert:
    """An alert, and what the recipient has been sent of it."""

    id: int
    signal: str
    severity: Severity
    state: str
    weight: float  # see `weight_of`
    matches: bool
    is_unasked_note: bool
    is_silenced: bool
    unhandled: bool  # nobody has acknowledged it at its present severity
    backdated: bool  # it has had its severity since before the last upgrade, by the figures
    notified_at: int | None  # when it last was in a notification
    notified_as: Severity | None
    notified_before_upgrade: bool


@dataclass(frozen=True)
class LastWord:
    """What the recipient knows of an incident, once the notifications that wait have arrived."""

    # Each is a severity, or None for ended. There are several if a notification that was given up may have arrived,
    # or if a new severity has been mentioned only in passing.
    beliefs: frozenset[Severity | None] = frozenset()
    is_announced: bool = False  # it was opened or escalated for this recipient, and has not resolved since
    escalations: int = 0
    at: int | None = None
    was_operational: bool = False  # when it was last opened, escalated or resolved
    is_before_upgrade: bool = False


@dataclass(frozen=True)
class SubscriberIncident:
    """An incident, with its open alerts and those resolved that the recipient may believe firing."""

    id: int
    operational: bool
    resolved: bool
    severity: Severity
    escalations: int  # apart from those in severity
    is_from_last_close: bool  # the engine opened it when the last period closed, and no break shows in the open one
    alerts: list[SubscriberAlert]
    last_word: LastWord

    @property
    def open_alerts(self) -> list[SubscriberAlert]:
        return [alert for alert in self.alerts if alert.state in ("firing", "acknowledged")]

    @property
    def followed(self) -> list[SubscriberAlert]:
        """Return the open alerts that match the subscription, or that did when they were sent."""
        return [alert for alert in self.open_alerts if alert.matches or alert.notified_at is not None]

    @property
    def audible(self) -> list[SubscriberAlert]:
        return [alert for alert in self.followed if not (alert.is_silenced or alert.is_unasked_note)]

    @property
    def new(self) -> list[SubscriberAlert]:
        return [alert for alert in self.audible if alert.notified_at is None and alert.unhandled]

    @property
    def ongoing(self) -> list[SubscriberAlert]:
        return [alert for alert in self.audible if alert.notified_at is not None]

    @property
    def ended(self) -> list[SubscriberAlert]:
        return [alert for alert in self.alerts if alert.state == "resolved"]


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


_Due = tuple[IncidentEvent, AlertEvent, list[SubscriberAlert]]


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


def _due_once_ended(incident: SubscriberIncident, for_people: bool) -> Iterator[_Due]:
    """Yield the incident's end. Alerts that join or leave it afterwards are updates, which only programs get."""
    word, ended = incident.last_word, incident.ended
    if word.is_announced or word.beliefs - {None} or any(alert.notified_before_upgrade for alert in ended):
        yield "resolved", "resolved", ended
    elif ended and not for_people:
        yield "updated", "resolved", ended
    if not for_people and not all(alert.backdated for alert in incident.new):
        yield "updated", "firing", incident.new


def _due(incident: SubscriberIncident, policy: NotificationPolicy, now: int, backlog: bool) -> Iterator[_Due]:
    unheeded = [alert for alert in incident.ongoing if alert.state == "firing"]
    remind = not backlog and _reminder_due(unheeded, policy, now)
    times = [at for at in (incident.last_word.at, *(alert.notified_at for alert in incident.alerts)) if at is not None]
    follow_up = remind or not times or now >= max(times) + policy.follow_up_after

    if incident.ended and follow_up:
        yield "updated", "resolved", incident.ended
    if correction := _opening(incident) or _change_of_severity(incident):
        yield correction
        return
    if follow_up and not all(alert.backdated for alert in incident.new):
        yield "updated", "firing", incident.new
    if remind:
        yield "reminder", "reminder", unheeded


def _opening(incident: SubscriberIncident) -> _Due | None:
    """Return the notification that the incident is open, unless the recipient knows or has no need to."""
    word = incident.last_word
    if word.is_announced and None not in word.beliefs:
        return None
    # The engine reports a break when its period closes. One that was mended before that pages nobody a second time.
    if incident.is_from_last_close and word.was_operational and not word.is_announced:
        return None
    # What someone has taken on is no news, except to those who have heard otherwise.
    alerts = [alert for alert in incident.audible if alert.unhandled or word.beliefs]
    if new := [alert for alert in alerts if alert.notified_at is None]:
        return "opened", "firing", new
    return ("opened", "reminder", alerts) if alerts else None


def _change_of_severity(incident: SubscriberIncident) -> _Due | None:
    """Return the notification that the incident is graver or milder than the recipient believes."""
    word, concerned = incident.last_word, incident.followed or incident.open_alerts
    believed = [SEVERITIES.index(belief) for belief in word.beliefs if belief is not None]
    if not believed or all(alert.is_silenced for alert in concerned):
        return None
    severity, alerts = SEVERITIES.index(incident.severity), incident.new or incident.ongoing
    # An upgrade grades the past anew, which is no news. Nor is the severity of an alert that is still pending.
    is_old = word.is_before_upgrade and all(alert.backdated for alert in concerned)
    is_news = not is_old and not _severity_is_pending(incident)
    if (is_news and severity > min(believed)) or (alerts and incident.escalations > word.escalations):
        return "escalated", "firing" if incident.new else "reminder", alerts
    if is_news and severity < max(believed):
        known = [alert for alert in incident.followed if alert.notified_at is not None and not alert.is_silenced]
        return "updated", "reminder", known
    return None


def _severity_is_pending(incident: SubscriberIncident) -> bool:
    states = {alert.state for alert in incident.alerts if alert.severity == incident.severity}
    return states == {"pending"}


def _reminder_due(unheeded: list[SubscriberAlert], policy: NotificationPolicy, now: int) -> bool:
    notified = [alert.notified_at for alert in unheeded if alert.notified_at is not None]
    return policy.remind_every is not None and bool(notified) and now >= min(notified) + policy.remind_every
