"""Grouping operational alerts into incidents, and finding the incident that continues a break in the open period."""

from collections.abc import Iterable, Sequence

from coverwatch_monitor.alerting.episodes import Episode
from coverwatch_monitor.alerting.incidents import GRAVER, Escalation, Incident, IncidentFields
from coverwatch_monitor.settings.calendar import Calendar
from coverwatch_monitor.times import NEVER, SECOND
from coverwatch_monitor.wording.sentences import as_ended

# The signal of an operational alert on a gross break. The engine's alerts on the same break have it too.
GROSS_BREAK = "data_quality"
# The signal of the alert on a model whose figures no longer advance.
STALLED = "stalled"
# One fault trips the checks of both feeds, or of several variables, within this time.
_TOGETHER = 600 * SECOND
# While a topic cannot be reached, these have no cause of their own.
_FOLLOW_AN_OUTAGE = ("lag", "silent_feed")


def group_operational(episodes: Iterable[Episode]) -> list[Incident]:
    """Return the incidents of operational alerts, given in the order in which they fired."""
    groups: list[list[Episode]] = []
    current: list[list[Episode]] = []
    for new in episodes:
        current = [group for group in current if any(known.resolved_at > new.fired_at for known in group)]
        if home := next((group for group in current if any(_same_fault(known, new) for known in group)), None):
            home.append(new)
        else:
            groups.append([new])
            current.append(groups[-1])
    return [incident_of(group) for group in groups]


def incident_of(episodes: Sequence[Episode]) -> Incident:
    """Return the incident that these alerts make by themselves. The first gives it its title."""
    lead, last = episodes[0], max(episodes, key=lambda episode: episode.resolved_at)
    report, critical = lead.reports[0], [one for one in episodes if one.reports[0].severity == "critical"]
    alike = [one.key[2] for one in episodes if one.key[0] == lead.key[0] and one.key[2]]
    others = [variable for variable in dict.fromkeys(alike) if variable != lead.key[2]]
    named = " and ".join(others) if len(others) <= 2 else f"{len(others)} others"
    title = report.impact.title if last.resolved_at == NEVER else as_ended(report.impact.title)
    return Incident(
        episodes=list(episodes),
        cause=report.cause,
        title=title + (f", with {named}" if others else ""),
        summary=lead.message,
        segment=report.impact.scope,
        variables=sorted(set(alike)) if lead.key[0] == GROSS_BREAK else [],
        severity="critical" if critical else "warning",
        onset_at=min(report.impact.onset, lead.fired_at),  # a producer's clock may run ahead
        opened_at=lead.fired_at,
        resolved_at=last.resolved_at,
        resolution=last.resolution,
        loans=report.impact.loans,
        usual_pd=None,
        mean_pd=None,
        excess_defaults=None,
        escalations=[Escalation(one.fired_at, GRAVER["critical"]) for one in critical[:1] if one is not lead],
    )


def continuation(early: Incident, incidents: Sequence[Incident], calendar: Calendar) -> int | None:
    """Return the position of the incident in which the engine has since reported the same gross break, if any.

    That is at the close of the break's period, or of the next if the first held too little of it. Until then, a
    relapse belongs to the incident of the earlier break.
    """
    if not early.variables:
        return None
    onset = early.episodes[0].reports[0].impact.onset
    deadline = calendar.end(calendar.index(onset) + 1)
    found = [
        (episode.key[0] != GROSS_BREAK, report.at, episode.key[1] != "all", position)
        for position, incident in enumerate(incidents)
        if set(incident.variables) & set(early.variables)
        for episode in incident.episodes
        if episode.key[2] in early.variables
        for report in (episode.reports if episode.key[0] == GROSS_BREAK else episode.reports[:1])
        if onset < report.at <= deadline
    ]
    relapses = (
        position
        for position, incident in enumerate(incidents)
        if any(is_relapse(early, episode, incident) for episode in incident.episodes)
    )
    return min(found)[-1] if found else next(relapses, None)


def is_relapse(early: Incident, episode: Episode, incident: IncidentFields) -> bool:
    """Return whether a gross break began while an engine's alert in `incident` said that its field was broken."""
    onset = early.episodes[0].reports[0].impact.onset
    is_on_the_field = episode.key[:2] == (GROSS_BREAK, "all") and episode.key[2] in early.variables
    is_open = episode.fired_at <= onset < min(episode.resolved_at, incident.resolved_at)
    return is_on_the_field and is_open and incident.severity != "info"


def _same_fault(known: Episode, new: Episode) -> bool:
    if known.resolved_at <= new.fired_at:
        return False
    if known.key[0] == new.key[0]:
        return new.fired_at - known.fired_at <= _TOGETHER
    return known.key[0] == "feed_unreachable" and new.key[0] in _FOLLOW_AN_OUTAGE
