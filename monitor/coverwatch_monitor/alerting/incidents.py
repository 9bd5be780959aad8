"""Grouping alerts into incidents, one for each cause. It is a pure function of the episodes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.incident_wording import IncidentWording
from coverwatch_monitor.alerting.relations import Finding, accounts_for, comes_late, explains, moves, moves_pds
from coverwatch_monitor.data.impact import AlertKey, Cause
from coverwatch_monitor.data.segments import conditions_of, overlap, segment_name
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import NEVER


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
    # `exposure` and `versions` add these, once the alerts are grouped.
    exposure: float | None = None
    excess_exposure: float | None = None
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
    reports = [Finding(episode, report, settings) for episode in episodes for report in episode.reports]
    groups: list[_Group] = []
    group_of: dict[int, _Group] = {}
    reported_by: dict[object, _Group] = {}  # so that two open incidents never tell of the same change
    home_of: dict[AlertKey, _Group] = {}  # of the latest alert with each key
    for at, step in groupby(sorted(reports, key=Finding.order), lambda finding: finding.report.at):
        touched = {}
        for finding in step:
            owner = reported_by.get(finding.change)
            owner = owner if owner is not None and owner.admits(finding) else None
            if (group := group_of.get(id(finding.episode))) is None:
                group = group_of[id(finding.episode)] = owner or _home(finding, groups, settings)
                home_of[finding.episode.key] = group
            elif (owner or _holder_of_scope(finding, home_of) or group) is not group:
                continue
            if finding.change is not None:
                reported_by[finding.change] = group
            group.add(finding)
            touched[id(group)] = group
        for group in touched.values():
            group.reassess(at)
    return [group.incident() for group in groups]


def _holder_of_scope(finding: Finding, home_of: dict[AlertKey, "_Group"]) -> "_Group | None":
    """Return the open incident that has the alert on the segment to which a report on defaults points."""
    holder = home_of.get((finding.signal, finding.impact.scope, finding.variable, finding.aspect))
    return holder if finding.role == "outcome" and holder is not None and holder.ends_at > finding.report.at else None


def _home(finding: Finding, groups: list["_Group"], settings: ModelSettings) -> "_Group":
    """Return the group that explains a new alert best, the newest among equals, or else a new one."""
    best, strongest = None, 0
    for group in reversed(groups):
        if group.admits(finding):
            strength = max(explains(known, finding, group.scope) for known in group.leaders.values())
            if strength > strongest:
                best, strongest = group, strength
    if best is None:
        groups.append(best := _Group(settings, finding, finding.impact.scope))
    return best


@dataclass
class _Group:
    """An incident as it stands at one step."""

    settings: ModelSettings
    lead: Finding
    scope: str
    ends_at: int = 0
    severity: str = ""  # empty until its first step is complete
    latest: dict[int, Finding] = field(default_factory=dict)  # each alert's newest report
    leaders: dict[tuple[str, ...], Finding] = field(default_factory=dict)  # the best for each signal and variable
    known_sizes: dict[tuple[str, ...], float] = field(default_factory=dict)  # as of the last escalation
    escalations: list[Escalation] = field(default_factory=list)
    has_spread: bool = False
    superseded: dict[tuple[AlertKey, int], int] = field(default_factory=dict)  # by key and end: when each had fired

    def admits(self, finding: Finding) -> bool:
        """Return whether it is still open to an alert. One that supersedes another has a cause of its own."""
        before = self.superseded.get((finding.episode.key, finding.report.at))
        # Chance can turn a small segment's largest move round, or steepen its climb, while the cause goes on.
        if before is not None and not (
            (finding.role in ("shift", "outcome") and finding.impact.onset < before)
            or any(moves(known, finding) or moves_pds(known, finding) for known in self.leaders.values())
            or any(accounts_for(known, finding) for known in self.latest.values())
        ):
            return False
        return self.ends_at >= finding.report.at or finding.may_come_late(self.ends_at)

    def add(self, finding: Finding) -> None:
        self.latest[id(finding.episode)] = finding
        self.ends_at = max(self.ends_at, finding.episode.resolved_at)
        self.leaders.setdefault(finding.subject, finding)
        if finding.episode.resolution == "superseded":
            self.superseded[finding.episode.key, finding.episode.resolved_at] = finding.episode.fired_at

    def reassess(self, at: int) -> None:
        """Choose the lead and the scope anew, and note an escalation."""
        findings, was_scope, was_severity = list(self.latest.values()), self.scope, self.severity
        opened_at = findings[0].episode.fired_at
        candidates = _without_side_effects(findings, at)
        first = min(candidates, key=lambda found: (found.rank(), found.began_after(opened_at), found.precedence()))
        subject, rank = first.subject, first.rank()
        # A segment that stops also lowers the book's volume, which is not the cause spreading.
        self.scope = self._scope([found for found in findings if found.subject == subject and found.rank() == rank], at)
        for found in sorted(findings, key=lambda found: (found.impact.scope == self.scope, *found.recency())):
            self.leaders[found.subject] = found
        self.lead = self.leaders[subject]
        self.severity = (
            "critical" if "critical" in (was_severity, *(f.report.severity for f in findings)) else "warning"
        )

        sizes = {(*f.subject, f.impact.scope): f.impact.size for f in self.leaders.values() if f.impact.size}
        lead_size = *subject, self.lead.impact.scope
        spread = self.scope == "all" != was_scope and not self.has_spread
        reasons = {
            "it has become critical": self.severity != was_severity,
            f"it has spread beyond {was_scope}": spread,
            "its size has doubled": sizes.get(lead_size, 0) >= 2 * self.known_sizes.get(lead_size, float("inf")),
        }
        self.known_sizes = sizes | self.known_sizes
        if was_severity and any(reasons.values()):
            self.escalations.append(Escalation(at, " and ".join(reason for reason in reasons if reasons[reason])))
            self.known_sizes, self.has_spread = self.known_sizes | sizes, self.has_spread or spread

    def incident(self) -> Incident:
        findings, impact = list(self.latest.values()), self.lead.impact
        last = max(findings, key=lambda found: found.episode.resolved_at).episode
        excess = [f.impact.excess_defaults for f in self.leaders.values() if f.impact.excess_defaults is not None]
        wording = IncidentWording(self.lead, self.scope, findings, list(self.leaders.values()))
        return Incident(
            episodes=[self.lead.episode, *(found.episode for found in findings if found is not self.lead)],
            cause=self.lead.report.cause,
            title=wording.title(),
            summary=wording.summary(),
            segment=self.scope,
            variables=sorted({found.variable for found in findings if found.names_a_variable}),
            severity=self.severity,
            onset_at=wording.onset,
            opened_at=findings[0].episode.fired_at,
            resolved_at=self.ends_at,
            resolution=None if self.ends_at == NEVER else last.resolution,
            loans=impact.loans,
            usual_pd=impact.usual_pd,
            mean_pd=impact.mean_pd,
            # The lead's own, if it counts any, so that it agrees with the title and with `loans`.
            excess_defaults=max(excess, default=None) if impact.excess_defaults is None else impact.excess_defaults,
            escalations=self.escalations,
        )

    def _scope(self, alike: list[Finding], at: int) -> str:
        """Return the scope of the newest report, widened to hold any segment outside it that also has an alert."""
        current = [found for found in alike if found.episode.resolved_at > at] or alike
        # A part whose alert began long after the rest says nothing about where the cause lies.
        wider = [found for found in current if not any(comes_late(found, other) for other in current)]
        scope = max(wider, key=Finding.recency).impact.scope
        conditions = conditions_of(scope, self.settings.families)
        for found in current:
            place = conditions_of(found.segment, self.settings.families) if found.is_sharp else found.conditions
            if not overlap(conditions, place):
                shared = {name: value for name, value in conditions.items() if place.get(name) == value}
                conditions = shared if tuple(shared) in self.settings.families else {}
                scope = segment_name(tuple(conditions), tuple(conditions.values()))
        return scope


def _without_side_effects(findings: list[Finding], at: int) -> list[Finding]:
    """Return the findings that may lead: of lost ranking and a rise in defaults, only the better evidenced."""
    on_outcomes = [found for found in findings if found.role == "outcome"]
    if len({found.on_ranking for found in on_outcomes}) < 2:
        return findings
    strongest = max(on_outcomes, key=lambda found: (found.episode.resolved_at > at, found.impact.evidence))
    return [found for found in findings if found.role != "outcome" or found.on_ranking == strongest.on_ranking]
