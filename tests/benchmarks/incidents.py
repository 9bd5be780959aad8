"""Incidents as the benchmarks count them. No other benchmark reads them from the engine or from the views."""

from dataclasses import dataclass

from coverwatch_monitor.times import NEVER, to_micros
from coverwatch_monitor.wording.sentences import title

SEVERITIES = ("info", "warning", "critical")


@dataclass(frozen=True)
class Alert:
    signal: str
    segment: str
    variable: str
    cause: str
    fired_at: int
    ended_at: int  # NEVER while it fires


@dataclass(frozen=True)
class Incident:
    title: str
    cause: str
    segment: str
    variables: tuple[str, ...]
    onset_at: int
    opened_at: int
    ended_at: int  # NEVER while it is open
    resolution: str | None
    severities: tuple[tuple[int, str], ...]  # each with the time from which it held, oldest first
    alerts: tuple[Alert, ...]  # in the order in which they fired
    # The views keep neither of these.
    first_title: str | None = None
    escalated_at: tuple[int, ...] = ()

    @property
    def worst_severity(self):
        return max((severity for _, severity in self.severities), key=SEVERITIES.index)

    @property
    def needs_person_at(self):
        """When it first was more than a note, or NEVER."""
        return min((at for at, severity in self.severities if severity != "info"), default=NEVER)

    @property
    def needs_person(self):
        return self.needs_person_at < NEVER

    @property
    def critical_spans(self):
        ends = [*(at for at, _ in self.severities[1:]), self.ended_at]
        return [(at, end) for (at, severity), end in zip(self.severities, ends, strict=True) if severity == "critical"]


def incidents_of(run):
    """Return the incidents of a simulated run, in the order in which they opened."""
    return [_from_engine(incident, run.settings) for incident in run.incidents()]


def _from_engine(incident, settings):
    episodes = sorted(incident.episodes, key=lambda episode: episode.fired_at)
    reported = [(report.at, report.severity) for episode in episodes for report in episode.reports]
    return Incident(
        title=incident.title,
        cause=incident.cause,
        segment=incident.segment,
        variables=tuple(incident.variables),
        onset_at=incident.onset_at,
        opened_at=incident.opened_at,
        ended_at=incident.resolved_at,
        resolution=incident.resolution,
        severities=_rising_to(incident.severity, incident.opened_at, reported),
        alerts=tuple(Alert(*one.key[:3], one.reports[0].cause, one.fired_at, one.resolved_at) for one in episodes),
        first_title=title(episodes[0].reports[0].impact, episodes[0].key[2], settings),
        escalated_at=tuple(escalation.at for escalation in incident.escalations),
    )


def stored_incidents(project):
    """Return the incidents that the public views of a project's database give, in the order in which they opened."""
    alerts = project.rows("SELECT * FROM alerts ORDER BY fired_at, id")
    return [
        _from_views(row, [alert for alert in alerts if alert["incident_id"] == row["id"]])
        for row in project.rows("SELECT * FROM incidents ORDER BY opened_at, id")
    ]


def _from_views(row, alerts):
    reported = [(_micros(alert["fired_at"]), alert["severity"]) for alert in alerts]
    # The views keep only the last escalation. Where that gave the severity, it dates it better than an alert does.
    if row["severity"] in (row["escalation"] or ""):
        reported = [(at, severity) for at, severity in reported if severity != row["severity"]]
        reported.append((_micros(row["escalated_at"]), row["severity"]))
    return Incident(
        title=row["title"],
        cause=row["cause"],
        segment=row["segment"],
        variables=tuple(row["variables"]),
        onset_at=_micros(row["onset_at"]),
        opened_at=_micros(row["opened_at"]),
        ended_at=_micros(row["resolved_at"]),
        resolution=row["resolution"],
        severities=_rising_to(row["severity"], _micros(row["opened_at"]), reported),
        alerts=tuple(
            Alert(
                alert["signal"],
                alert["segment"],
                alert["variable"] or "",
                alert["cause"],
                _micros(alert["fired_at"]),
                _micros(alert["resolved_at"]),
            )
            for alert in alerts
        ),
    )


def _rising_to(last, opened_at, reported):
    """Return the history of an incident's severity, which is the worst that its alerts have reported so far.

    If none of them accounts for its last severity, it is taken to have had that one from the start.
    """
    history = []
    for at, severity in sorted(reported):
        if not history or SEVERITIES.index(severity) > SEVERITIES.index(history[-1][1]):
            history.append((at, severity))
    if not history or SEVERITIES.index(last) > SEVERITIES.index(history[-1][1]):
        return ((opened_at, last),)
    return ((opened_at, history[0][1]), *history[1:])


def _micros(time):
    return NEVER if time is None else to_micros(time)


def merged(spans, start, end):
    """Return the unbroken stretches that some spans of time cover between a start and an end."""
    stretches = []
    for first, last in sorted((max(first, start), min(last, end)) for first, last in spans):
        if first >= last:
            continue
        if stretches and first <= stretches[-1][1]:
            stretches[-1] = stretches[-1][0], max(last, stretches[-1][1])
        else:
            stretches.append((first, last))
    return stretches


def share_covered(spans, start, end):
    return sum(last - first for first, last in merged(spans, start, end)) / (end - start)


def critical_share(incidents, start, end):
    """Return the share of the time for which a critical incident was open."""
    return share_covered([span for incident in incidents for span in incident.critical_spans], start, end)
