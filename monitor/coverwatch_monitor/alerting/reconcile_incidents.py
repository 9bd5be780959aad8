"""Reconciling stored incidents with regrouped alerts. One that was sent or acted on is never deleted, only resolved."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.incidents import Incident, IncidentFields
from coverwatch_monitor.alerting.operational_incidents import continuation, group_operational, incident_of
from coverwatch_monitor.alerting.past_tense import in_the_past
from coverwatch_monitor.alerting.reconcile import overlap
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import NEVER


@dataclass(frozen=True)
class IncidentRow(IncidentFields):
    """The columns of the table `incidents` that follow from its alerts."""

    operational: bool
    lead_alert_id: int | None


@dataclass(frozen=True)
class StoredIncident:
    id: int
    row: IncidentRow
    sent: bool
    acted_on: bool


@dataclass(frozen=True)
class Member:
    """A stored alert, and the incident that it is in."""

    id: int
    incident_id: int | None
    operational: bool
    episode: Episode


@dataclass
class IncidentPlan:
    """The changes to make to the stored incidents."""

    insert: list[tuple[IncidentRow, list[int]]] = field(default_factory=list)  # each with its alerts
    rewrite: list[tuple[int, IncidentRow]] = field(default_factory=list)
    move: list[tuple[int, int]] = field(default_factory=list)  # an alert, and its new incident
    delete: list[int] = field(default_factory=list)
    supersede: list[int] = field(default_factory=list)  # operational alerts that have outlasted their incident

    def __len__(self) -> int:
        return len(self.insert) + len(self.rewrite) + len(self.move) + len(self.delete) + len(self.supersede)


@dataclass(frozen=True)
class _Wanted:
    row: IncidentRow
    members: list[Member]


def reconcile_incidents(
    incidents: Sequence[Incident],
    alerts: Sequence[Member],
    stored: Sequence[StoredIncident],
    calendar: Calendar,
    clock: int,
) -> IncidentPlan:
    """Return the changes that make the stored incidents match the engine's, and those of the operational alerts.

    `alerts` are all the model's, in the order in which they fired, and must already follow the figures.
    """
    plan, own = IncidentPlan(), _alerts_of(incidents, [alert for alert in alerts if not alert.operational])
    incidents = [incident for incident, members in zip(incidents, own, strict=True) if members]
    wanted = [_wanted(incident, members) for incident, members in zip(incidents, filter(None, own), strict=True)]
    for early, members in _operational_groups(alerts):
        if (position := continuation(early, incidents, calendar)) is None:
            wanted.append(_wanted(early, members))
            continue
        wanted[position].members.extend(members)
        if incidents[position].resolved_at < NEVER:
            plan.supersede += [alert.id for alert in members if alert.episode.resolved_at == NEVER]
    _match(wanted, alerts, stored, clock, plan)
    return plan


def reconcile_operational(alerts: Sequence[Member], stored: Sequence[StoredIncident], now: int) -> IncidentPlan:
    """Return the changes that operational alerts call for. Incidents with alerts of the engine keep their fields."""
    plan, wanted = IncidentPlan(), []
    continued = {incident.id for incident in stored if not incident.row.operational}
    for incident, members in _operational_groups(alerts):
        if home := next((alert.incident_id for alert in members if alert.incident_id in continued), None):
            plan.move += [(alert.id, home) for alert in members if alert.incident_id != home]
        else:
            wanted.append(_wanted(incident, members))
    operational = [incident for incident in stored if incident.row.operational]
    _match(wanted, [alert for alert in alerts if alert.incident_id is not None], operational, now, plan)
    return plan


def _operational_groups(alerts: Sequence[Member]) -> list[tuple[Incident, list[Member]]]:
    by_episode = {id(alert.episode): alert for alert in alerts if alert.operational}
    groups = group_operational(alert.episode for alert in by_episode.values())
    return [(incident, [by_episode[id(episode)] for episode in incident.episodes]) for incident in groups]


def _alerts_of(incidents: Sequence[Incident], alerts: Sequence[Member]) -> list[list[Member]]:
    """Return each incident's stored alerts, its lead first. A sent alert keeps its times, so it need only overlap."""
    by_key: dict[AlertKey, list[tuple[Episode, int, int]]] = defaultdict(list)
    for position, incident in enumerate(incidents):
        for rank, episode in enumerate(incident.episodes):
            by_key[episode.key].append((episode, position, rank))
    found: list[list[tuple[int, int, Member]]] = [[] for _ in incidents]
    for alert in alerts:
        own = alert.episode
        candidates = [
            ((episode.resolved_at == NEVER) != (own.resolved_at == NEVER), abs(episode.fired_at - own.fired_at), *place)
            for episode, *place in by_key.get(own.key, ())
            if overlap(episode, own)
        ]
        if candidates:
            *_, position, rank = min(candidates)
            found[position].append((rank, -alert.id, alert))
    return [[alert for *_, alert in sorted(members)] for members in found]


def _wanted(incident: Incident, members: list[Member]) -> _Wanted:
    values = {column.name: getattr(incident, column.name) for column in fields(IncidentFields)}
    return _Wanted(IncidentRow(members[0].operational, members[0].id, **values), members)


def _match(
    wanted: list[_Wanted], alerts: Sequence[Member], stored: Sequence[StoredIncident], clock: int, plan: IncidentPlan
) -> None:
    """Give each wanted incident the id of a stored one that shares alerts with it, and withdraw or delete the rest."""
    unclaimed, heirs = {incident.id: incident for incident in stored}, _heirs(wanted, stored)
    for position, new in enumerate(wanted):
        if position not in heirs:
            plan.insert.append((new.row, [alert.id for alert in new.members]))
            continue
        old = unclaimed.pop(heirs[position])
        plan.rewrite += [(old.id, new.row)] * (new.row != old.row)
        plan.move += [(alert.id, old.id) for alert in new.members if alert.incident_id != old.id]

    # These were sent, and the figures no longer support them. They stay where they are.
    placed, left = {alert.id for new in wanted for alert in new.members}, defaultdict(list)
    for alert in alerts:
        if alert.id not in placed:
            left[alert.incident_id].append(alert)
    for alert in left[None]:
        plan.insert.append((_withdrawn(_wanted(incident_of([alert.episode]), [alert]).row, [alert], clock), [alert.id]))
    for old in unclaimed.values():
        if not (left[old.id] or old.sent or old.acted_on):
            plan.delete.append(old.id)
        elif (row := _withdrawn(old.row, left[old.id], clock)) != old.row:
            plan.rewrite.append((old.id, row))
    plan.insert.sort(key=lambda new: new[0].opened_at)


def _heirs(wanted: list[_Wanted], stored: Sequence[StoredIncident]) -> dict[int, int]:
    """Map positions in `wanted` to stored ids. In a merger or a split, an id that people know goes to the open part."""
    by_id, claims = {incident.id: incident for incident in stored}, []
    for position, new in enumerate(wanted):
        for number, shared in Counter(alert.incident_id for alert in new.members).items():
            if number is not None and (old := by_id.get(number)):
                both_open = old.row.resolved_at == new.row.resolved_at == NEVER
                known = old.acted_on or old.sent
                claims.append((known, both_open, old.acted_on, shared, -number, -position))
    heirs: dict[int, int] = {}
    for *_, number, position in sorted(claims, reverse=True):
        if -position not in heirs and -number in by_id:
            heirs[-position] = by_id.pop(-number).id
    return heirs


def _withdrawn(row: IncidentRow, members: list[Member], clock: int) -> IncidentRow:
    ids = [alert.id for alert in members]
    return replace(
        row,
        title=in_the_past(row.title) if row.resolved_at == NEVER else row.title,
        lead_alert_id=row.lead_alert_id if row.lead_alert_id in ids else min(ids, default=None),
        resolved_at=max(clock, row.opened_at) if row.resolved_at == NEVER else row.resolved_at,
        resolution="withdrawn",
    )
