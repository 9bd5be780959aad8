"""The monthly report's section on incidents, their alerts, and what was done about them."""

from datetime import datetime

from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.incidents import CAUSES, SEVERITY_WORDS, title_of
from coverwatch.rendering.tables import DisplayTable, columns
from coverwatch.reporting.document import Conclusion, Section
from coverwatch.reporting.sections.statistics import Part, Subject
from coverwatch_monitor.times import to_datetime
from coverwatch_storage.queries import alerts as alert_queries
from coverwatch_storage.queries import incidents as incident_queries
from coverwatch_storage.queries import monthly_report as figures
from coverwatch_storage.queries.adhoc import Record

_VERDICT, _DONE = ("verdict", "At month's end", "verdict"), ("done", "What was done", "long")


def incidents(subject: Subject) -> Part:
    """Report the incidents that had an alert firing in the month, the notes among them apart, and then those alerts."""
    alerts = _alerts(subject)
    rows, notes = alert_queries.split_notes(_incidents(subject, alerts))
    tables = [
        DisplayTable(
            "Incidents",
            columns(_VERDICT, ("finding", "Incident", "long"), _DONE),
            rows,
            "The most serious come first. Titles and sizes are as on the day of writing.",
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


def open_at_end(subject: Subject) -> list[Record]:
    """Return the incidents that were open as the month ended, the gravest first and notes last."""
    return [row for row in _incidents(subject, _alerts(subject)) if row["open"]]


def _alerts(subject: Subject) -> list[Record]:
    rows, zone = figures.alerts(subject.scope), subject.settings.timezone
    for row in rows:
        _add_outcome(row, to_datetime(subject.until), zone)
        fired = show(row["fired_at"], "date", zone)
        row["finding"] = f"No. {row['id']}, of incident {row['incident_id']}, fired {fired}. {row['message']}"
    return sorted(rows, key=lambda row: (alert_queries.is_note(row), not row["open"], alert_queries.gravity(row)))


def _incidents(subject: Subject, alerts: list[Record]) -> list[Record]:
    zone, by_incident = subject.settings.timezone, dict[int, list[Record]]()
    for alert in alerts:
        by_incident.setdefault(alert["incident_id"], []).append(alert)
    rows, start = incident_queries.numbered(subject.scope, list(by_incident)), to_datetime(subject.month.start)
    # An alert on matured loans can outlast its incident.
    rows = [row for row in rows if row["resolved_at"] is None or row["resolved_at"] > start]
    for row in rows:
        own = by_incident[row["id"]]
        # It may have become graver only after the month.
        row["severity"] = figures.severity_then(subject.scope, row["id"])
        row["signal"] = next((one for one in own if one["id"] == row["lead_alert_id"]), own[0])["signal"]
        row["handling"] = sorted({step for alert in own for step in alert["handling"]})
        _add_outcome(row, to_datetime(subject.until), zone)
        sentences = (
            f"No. {row['id']}, opened {show(row['opened_at'], 'date', zone)}. {title_of(row)}.",
            row["summary"],
            f"Cause: {CAUSES[row['cause']].lower()}. {counted(len(own), 'alert')} in the month.",
        )
        row["finding"] = " ".join(filter(None, sentences))
    return sorted(rows, key=lambda row: (not row["open"], incident_queries.gravity(row)))


def _add_outcome(row: Record, end: datetime, zone: str) -> None:
    """Add to an incident or an alert whether it was `open` at the month's end, its `verdict`, and what was `done`."""
    row["open"] = row["resolved_at"] is None or row["resolved_at"] > end
    row["verdict"] = (row["severity"], SEVERITY_WORDS[row["severity"]]) if row["open"] else ("good", "Resolved")
    ended = row["resolved_at"] and f"{row['resolution'].capitalize()} on {show(row['resolved_at'], 'date', zone)}"
    nothing = "No action needed" if alert_queries.is_note(row) else "No action recorded"
    row["done"] = "; ".join(filter(None, [*row["handling"], ended])) or nothing


def _conclusion(subject: Subject, rows: list[Record]) -> Conclusion:
    if not (still := [row for row in rows if row["open"]]):
        resolved = f" {counted(len(rows), 'incident')} resolved during it." if rows else ""
        return Conclusion("Incidents", "good", f"None needed a person at the month's end.{resolved}")
    new = sum(row["opened_at"] > to_datetime(subject.month.start) for row in still)
    found = (
        f"{counted(len(still), 'incident')} open at the month's end, {new:,} of them new; "
        f"{sum(not row['handling'] for row in still):,} with no action recorded. The most serious: "
        f"{title_of(still[0])}."
    )
    return Conclusion("Incidents", still[0]["severity"], found)
