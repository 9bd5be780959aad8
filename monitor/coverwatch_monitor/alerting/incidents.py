"""Grouping alerts into incidents, one for each cause. It is a pure function of the episodes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.incident_wording import IncidentWording
from coverwatch_monitor.alerting.relations import Observation, accounts_for, shows_in
from coverwatch_monitor.data.impact import SEVERITIES, Cause
from coverwatch_monitor.data.segments import overlap, segment_name
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.wording.groups import as_sql, in_words

# How the reason for an escalation begins, if the incident has reached this severity.
GRAVER = {"warning": "it now needs a person", "critical": "it has become critical"}


@dataclass(frozen=True)
class Escalation:
    at: int
    reason: str


@dataclass(frozen=True, kw_only=True)
class IncidentFields:
    """What is known of one cause. These are columns of the table and the view `incidents`."""

    cause: Cause
    title: str
    summary: str
    segment: str
    variables: list[str]
    severity: str
    onset_at: int
    opened_at: int
    resolved_at: int  # NEVER while it is open
    resolution: str | None
    loans: int | None
    usual_pd: float | None
    mean_pd: float | None
    excess_defaults: float | None
    escalations: list[Escalation]
    # For the loans in `loans`, as of `measured_at`.
    defaults: int | None = None
    expected_defaults: float | None = None
    measured_at: int | None = None
    # The shares of a rise in defaults that are due to each effect.
    vintage_share: float | None = None
    calendar_share: float | None = None
    # A group that is no declared segment: in words, and as a condition on the view `loans`.
    condition: str | None = None
    condition_sql: str | None = None
    # `exposure` and `versions` add these, once the alerts are grouped.
    exposure: float | None = None
    excess_exposure: float | None = None
    excess_loss: float | None = None
    monthly_excess_loss: float | None = None
    version: str | None = None
    rebaseline_command: str | None = None


@dataclass(frozen=True)
class Incident(IncidentFields):
    """One cause, with its alerts."""

    episodes: list[Episode]  # the one that gives the title first


def group_into_incidents(episodes: Iterable[Episode], settings: ModelSettings) -> list[Incident]:
    """Return the incidents in the order in which they opened.

    Alerts are placed in the order in which they fired, so what comes later never regroups what came before.
    """
    observations = [Observation(episode, report, settings) for episode in episodes for report in episode.reports]
    groups: list[_Group] = []
    group_of: dict[int, _Group] = {}
    for at, step in groupby(sorted(observations, key=Observation.order), lambda one: one.report.at):
        touched = {}
        for new in step:
            if (group := group_of.get(id(new.episode))) is None:
                group = group_of[id(new.episode)] = _home(new, groups)
            group.add(new)
            touched[id(group)] = group
        for group in touched.values():
            group.note_escalation(at)
    return [group.incident() for group in groups]


def _home(new: Observation, groups: list["_Group"]) -> "_Group":
    """Return the group that accounts for a new alert, or else a new one. The closest in subject and scope wins."""
    if candidates := [group for group in reversed(groups) if group.accounts_for(new)]:
        return max(candidates, key=lambda group: group.closeness(new))
    groups.append(_Group(new))
    return groups[-1]


@dataclass
class _Group:
    """An incident as it stands at one step."""

    lead: Observation  # it gives the title, the scope and the size
    ends_with: Episode | None = None  # the last to resolve of the alerts that keep it open
    latest: dict[int, Observation] = field(default_factory=dict)  # of each alert, in the order in which they fired
    leaders: dict[tuple[str, ...], Observation] = field(default_factory=dict)  # for each signal and variable
    severities: dict[tuple[str, ...], int] = field(default_factory=dict)  # the highest that each has had
    side_effects: set[tuple[str, ...]] = field(default_factory=set)  # these never lead
    escalations: list[Escalation] = field(default_factory=list)
    # How it stood when it opened or last escalated: its severity, its scope, and the size of each leader.
    known_severity: int | None = None
    known_scope: str = ""
    known_sizes: dict[tuple[str, ...], float] = field(default_factory=dict)

    @property
    def ends_at(self) -> int:
        return 0 if self.ends_with is None else self.ends_with.resolved_at

    def accounts_for(self, new: Observation) -> bool:
        # Matured loans can confirm a cause for as long as its loans take to mature, and to show it.
        late = new.lag if new.lateness > self.lead.lateness else 0
        if new.report.at > self.ends_at + late:
            return False
        if new.is_breach:
            return any(shows_in(known, new) for known in self.leaders.values())
        if (cause := self._foremost(one for one in self.leaders.values() if not one.is_breach)) is None:
            return new.impact.onset < self.lead.episode.fired_at and shows_in(new, self.lead)
        alike = [known for known in self.leaders.values() if known.is_alike(new)]
        return any(accounts_for(known, new) for known in (cause, *alike))

    def closeness(self, new: Observation) -> tuple[bool, bool]:
        """Return a key that prefers the same subject, then scope. A breach prefers what already needs a person."""
        needs_a_person = self.ends_at > new.report.at and any(self.severities.values())
        is_near = needs_a_person if new.is_breach else new.subject in self.leaders
        return is_near, self.lead.impact.scope == new.impact.scope

    def add(self, new: Observation) -> None:
        self.latest[id(new.episode)], known = new, self.leaders.get(new.subject)
        if known is None or new.succeeds(known):
            self.leaders[new.subject] = new
        severity = SEVERITIES.index(new.report.severity)
        self.severities[new.subject] = max(severity, self.severities.get(new.subject, 0))
        self.side_effects |= {one.subject for one in self.leaders.values() if new.thins_out(one) or new.outgrows(one)}
        self.lead = self._foremost(self.leaders.values()) or new
        if new.episode.resolved_at > self.ends_at and self._keeps_open(new):
            self.ends_with = new.episode

    def note_escalation(self, at: int) -> None:
        lead, scope, severity = self.lead, self._scope(), max(self.severities.values())
        sizes = {(*one.subject, one.impact.scope): abs(one.impact.size or 0) for one in self.leaders.values()}
        of_lead = (*lead.subject, lead.impact.scope)
        reasons = {
            GRAVER["critical" if severity == 2 else "warning"]: severity != self.known_severity,
            f"it has spread beyond {self.known_scope}": scope == "all" != self.known_scope,
            "its size has doubled": 0 < 2 * self.known_sizes.get(of_lead, 0) <= sizes[of_lead],
        }
        self.known_sizes = {key: size for key, size in sizes.items() if size} | self.known_sizes
        if self.known_severity is None or any(reasons.values()):
            if self.known_severity is not None and at <= self.ends_at:
                self.escalations.append(Escalation(at, " and ".join(reason for reason in reasons if reasons[reason])))
            self.known_severity, self.known_sizes = severity, self.known_sizes | sizes
            self.known_scope = "all" if self.known_scope == "all" else scope

    def incident(self) -> Incident:
        alerts, lead, impact, scope = list(self.latest.values()), self.lead, self.lead.impact, self._scope()
        wording = IncidentWording(lead, scope, list(self.leaders.values()), self.ends_at)
        opened_at = alerts[0].episode.fired_at
        return Incident(
            episodes=[lead.episode, *(one.episode for one in alerts if one.episode is not lead.episode)],
            cause=lead.report.cause,
            title=wording.title(),
            summary=wording.summary(),
            segment=scope,
            variables=sorted(
                {one.variable for one in alerts if one.names_a_variable} | {one.variable for one in impact.group}
            ),
            severity=SEVERITIES[max(self.severities.values())],
            onset_at=min(impact.onset, opened_at),
            opened_at=opened_at,
            resolved_at=self.ends_at,
            resolution=self.ends_with.resolution if self.ends_with else None,
            loans=impact.loans,
            usual_pd=impact.usual_pd,
            mean_pd=impact.mean_pd,
            excess_defaults=impact.excess_defaults,
            escalations=self.escalations,
            defaults=impact.defaults,
            expected_defaults=impact.expected_defaults,
            measured_at=lead.report.at,
            vintage_share=impact.split and impact.split.vintage.centre,
            calendar_share=impact.split and impact.split.calendar.centre,
            condition=in_words(impact.group) or None,
            condition_sql=as_sql(impact, lead.settings) if impact.group else None,
        )

    def _foremost(self, leaders: Iterable[Observation]) -> Observation | None:
        return min(
            leaders,
            key=lambda one: (one.subject in self.side_effects, one.precedence(self.severities[one.subject])),
            default=None,
        )

    def _keeps_open(self, new: Observation) -> bool:
        """Return whether an alert tells of the cause itself. Matured loans only confirm it, unless they outlast it."""
        if new.lateness <= self.lead.lateness or self.ends_with is None:
            return True
        return self.ends_with.resolution == "recovered" and new.report.at > self.ends_at + 2 * new.lag

    def _scope(self) -> str:
        """Return the lead's scope, widened to hold any other segment in which the same thing has happened."""
        lead, families = self.lead, self.lead.settings.families
        conditions = lead.conditions
        for other in self.latest.values():
            if (
                other.subject == lead.subject
                and not other.is_one_with(lead)
                and not overlap(conditions, other.conditions)
            ):
                shared = {name: value for name, value in conditions.items() if other.conditions.get(name) == value}
                conditions = shared if tuple(shared) in families else {}
        return (
            lead.impact.scope
            if conditions == lead.conditions
            else segment_name(tuple(conditions), tuple(conditions.values()))
        )
