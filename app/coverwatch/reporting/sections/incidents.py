"""The monthly report's section on incidents, their alerts, and what was done about them."""

from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.incidents import CAUSES, SEVERITY_WORDS, title_of
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import Part
from coverwatch.reporting.subject import Subject
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents as incident_queries
from coverwatch_storage.queries.adhoc import Record

_VERDICT, _DONE = ("verdict", "At month's end", "verdict"), ("done", "What was done", "long")


def incidents(subject: Subject) -> Part:
    """Report the incidents that had an alert firing in the month, the notes among them apart, and then those alerts."""
    alerts = _alerts(subject)
    rows, notes = alert_queries.split_notes(incident_rows(subject))
    tables = [
        DisplayTable(
            "Incidents",
            columns(_VERDICT, ("finding", "Incident", "long"), _DONE),
            rows,
            "The most serious come first.",
            "No incident needed a person in this month." if notes else "No incident was open in this month.",
        ),
        DisplayTable(
            "Alerts",
            columns(_VERDICT, ("finding", "Finding", "long"), _DONE),
            alerts,
            "The most important first.",
            "No alert was firing in this month.",
            most_shown=10,
        ),
    ]
    if notes:
        shown = columns(_VERDICT, ("finding", "Note", "long"), _DONE)
        tables.insert(1, DisplayTable("Notes", shown, notes, "Changes that are real, but need nobody.", most_shown=10))
    text = (
        "An incident is one cause, with all the alerts that it raised. The limits are set so that a healthy model "
        f"opens few incidents: at most {subject.settings.false_alerts_per_year:g} a year, over all segments and "
        "statistical signals."
    )
    conclusions = [_conclusion(subject, rows)]
    if still := sum(note["open"] for note in notes):
        conclusions.append(Conclusion("Notes", "info", f"{counted(still, 'note')} open. A note needs nobody."))
    return Section("Incidents and what was done", text, tables=tables), conclusions


def incident_rows(subject: Subject) -> list[Record]:
    """Return the incidents that were open in the period. Those still open come first, the gravest at the top."""
    zone, start, rows = subject.settings.timezone, to_datetime(subject.start), []
    for incident in subject.incidents:
        if incident["resolved_at"] and incident["resolved_at"] <= start:
            continue  # an alert on matured loans can outlast its incident
        own, opened = incident["alerts"], show(incident["opened_at"], "date", zone)
        sentences = (
            f"No. {show(incident['id'])}, opened {opened}. {title_of(incident)}.",
            incident["summary"],
            f"Cause: {CAUSES[incident['cause']].lower()}. {counted(len(own), 'alert')} in the {subject.period.noun}.",
        )
        row = incident | {"handling": sorted({step for alert in own for step in alert["handling"]}), "opened": opened}
        rows.append(_with_outcome(row, zone) | {"finding": " ".join(filter(None, sentences))})
    return sorted(rows, key=lambda row: (not row["open"], incident_queries.gravity(row | {"id": row["id"] or 0})))


def _alerts(subject: Subject) -> list[Record]:
    zone, rows = subject.settings.timezone, []
    for incident in subject.incidents:
        for alert in incident["alerts"]:
            fired = show(alert["fired_at"], "date", zone)
            finding = f"No. {show(alert['id'])}, of incident {show(incident['id'])}, fired {fired}. {alert['message']}"
            rows.append(_with_outcome(alert, zone) | {"finding": finding, "id": alert["id"] or 0})
    return sorted(rows, key=lambda row: (alert_queries.is_note(row), not row["open"], alert_queries.gravity(row)))


def _with_outcome(row: Record, zone: str) -> Record:
    """Add to an incident or an alert whether it was `open` at the period's end, its `verdict`, and what was `done`."""
    is_open = row["resolved_at"] is None
    verdict = (row["severity"], SEVERITY_WORDS[row["severity"]]) if is_open else ("good", "Resolved")
    ended = row["resolved_at"] and f"{row['resolution'].capitalize()} on {show(row['resolved_at'], 'date', zone)}"
    nothing = "No action needed" if alert_queries.is_note(row) else "No action recorded"
    done = "; ".join(filter(None, [*row["handling"], ended])) or nothing
    return row | {"open": is_open, "verdict": verdict, "done": done}


def _conclusion(subject: Subject, rows: list[Record]) -> Conclusion:
    if not (still := [row for row in rows if row["open"]]):
        resolved = f" {counted(len(rows), 'incident')} resolved during it." if rows else ""
        return Conclusion("Incidents", "good", f"None needed a person at the month's end.{resolved}")
    new = sum(row["opened_at"] > to_datetime(subject.start) for row in still)
    found = (
        f"{counted(len(still), 'incident')} open at the month's end, {new:,} of them new; "
        f"{sum(not row['handling'] for row in still):,} with no action recorded. The most serious: "
        f"{title_of(still[0])}."
    )
    return Conclusion("Incidents", still[0]["severity"], found)
