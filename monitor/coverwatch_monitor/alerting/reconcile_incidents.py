"""Reconciling stored incidents with regrouped alerts. One that was sent or acted on is never deleted, only resolved."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.incidents import Incident, IncidentFields
from coverwatch_monitor.alerting.operational_incidents import continuation, group_operational, incident_of, is_relapse
from coverwatch_monitor.alerting.reconcile import overlap, span_of
from coverwatch_monitor.data.impact import AlertKey
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import NEVER
from coverwatch_monitor.wording.sentences import as_ended


@dataclass(frozen=True)
class IncidentRow(IncidentFields):
    """The columns of the table `incidents` that follow from its alerts."""

    operational: bool
    lead_alert_id: int | None
    episodes: list[dict[str, str]]  # see `span_of`
    active_until: int  # when it and all its alerts had ended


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

    `alerts` are the new ones and those of `stored`, in the order in which they fired, and follow the figures.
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
    continued = {incident.id: incident.row for incident in stored if not incident.row.operational}
    for incident, members in _operational_groups(alerts):
        homes = [alert.incident_id for alert in members]
        if not any(homes):  # a field breaks again while the engine's alert on it is still open
            homes = [
                alert.incident_id
                for alert in alerts
                if (row := continued.get(alert.incident_id or 0)) and is_relapse(incident, alert.episode, row)
            ]
        if home := next((number for number in homes if number in continued), None):
            plan.move += [(alert.id, home) for alert in members if alert.incident_id != home]
        else:
            wanted.append(_wanted(incident, members))
    operational = [incident for incident in stored if incident.row.operational]
    placed = [alert for alert in alerts if alert.operational and alert.incident_id is not None]
    _match(wanted, placed, operational, now, plan)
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
    spans = [] if members[0].operational else [span_of(episode) for episode in incident.episodes]
    active_until = max(incident.resolved_at, *(episode.resolved_at for episode in incident.episodes))
    return _Wanted(IncidentRow(members[0].operational, members[0].id, spans, active_until, **values), members)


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
        if new.row != old.row:
            plan.rewrite.append((old.id, new.row))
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
    # A new release or new settings can report the same trouble by other alerts.
    for old in sorted(by_id.values(), key=lambda incident: (not incident.acted_on, incident.id)):
        alike = (at for at, new in enumerate(wanted) if at not in heirs and _is_same_trouble(old.row, new.row))
        if (old.sent or old.acted_on) and (found := next(alike, None)) is not None:
            heirs[found] = old.id
    return heirs


def _is_same_trouble(old: IncidentRow, new: IncidentRow) -> bool:
    """Return whether two incidents are both open or both accepted, and have one cause, segment and variable."""
    shares_a_variable = bool(set(old.variables) & set(new.variables)) or old.variables == new.variables
    is_alike = (old.resolution, old.cause, old.segment) == (new.resolution, new.cause, new.segment)
    return is_alike and shares_a_variable and old.resolution in (None, "accepted") and not old.operational


def _withdrawn(row: IncidentRow, members: list[Member], clock: int) -> IncidentRow:
    """Return the row of an incident that has no episodes left. One that a person accepted stays accepted."""
    ids = [alert.id for alert in members]
    resolved_at = max(clock, row.opened_at) if row.resolved_at == NEVER else row.resolved_at
    return replace(
        row,
        title=as_ended(row.title) if row.resolved_at == NEVER else row.title,
        lead_alert_id=row.lead_alert_id if row.lead_alert_id in ids else min(ids, default=None),
        resolved_at=resolved_at,
        resolution="accepted" if row.resolution == "accepted" else "withdrawn",
        episodes=[],
        active_until=resolved_at,
    )
