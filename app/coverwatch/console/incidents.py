"""Prints incidents and alerts."""

from collections.abc import Callable

from coverwatch.console.output import local_time, say
from coverwatch.rendering.formats import counted
from coverwatch.rendering.incidents import SEVERITY_WORDS, title_of
from coverwatch_monitor.alerting.wording import subject_of
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes
from coverwatch_storage.queries.incidents import gravity

_MOST_OPEN_SHOWN = 10
_NOTES = "Notes, which need nobody"
_STYLES = {"critical": "bold red", "warning": "bold yellow", "info": ""}


def print_open(incidents: list[Record]) -> None:
    """Print how many incidents need a person, a line for each of the gravest, and the number of notes."""
    incidents, notes = split_notes(incidents)
    none = "No incident needs a person." if notes else "No incident is open."
    say(f"{counted(len(incidents), 'open incident')}:" if incidents else none)
    for incident in sorted(incidents, key=gravity)[:_MOST_OPEN_SHOWN]:
        say(f"{_number_and_state(incident)}: {title_of(incident)}", _style(incident), indent=2)
    if len(incidents) > _MOST_OPEN_SHOWN:
        say(f"... and {len(incidents) - _MOST_OPEN_SHOWN:,} more; `coverwatch incidents` lists them all.", indent=2)
    if notes:
        say(f"{counted(len(notes), 'note')} open: see `coverwatch incidents --severity info`.", "dim")


def in_sections(rows: list[Record], key: Callable[[Record], tuple[object, ...]]) -> dict[str, list[Record]]:
    """Divide alerts or incidents under headings. Open ones come first, by `key`, and resolved ones keep their order."""
    still_open, open_notes = split_notes(sorted((row for row in rows if not row["resolved_at"]), key=key))
    resolved, resolved_notes = split_notes(row for row in rows if row["resolved_at"])
    sections = {"Open": still_open, "Resolved": resolved, _NOTES: open_notes + resolved_notes}
    return {heading: own for heading, own in sections.items() if own}


def print_incidents(incidents: list[Record], zones: dict[str, str], notes_in_full: bool) -> None:
    """Print the open incidents, the resolved ones, and then the notes, by default as their titles alone."""
    for heading, rows in in_sections(incidents, gravity).items():
        say(f"{heading}: {len(rows):,}", "bold")
        if heading != _NOTES or notes_in_full:
            for incident in rows:
                print_incident(incident, zones[incident["model"]])
            continue
        for note in rows:
            model = f" in {note['model']}" if len(zones) > 1 else ""
            say(f"#{note['id']} {note['resolution'] or note['state']}{model}: {title_of(note)}", _style(note))
        say()


def print_incident(incident: Record, zone: str) -> None:
    say(f"{_number_and_state(incident)}: {title_of(incident)}", _style(incident))
    if incident["summary"]:
        say(incident["summary"], indent=3)
    if incident["diagnosis"]:
        say(f"Diagnosis: {incident['diagnosis']}", indent=3)
    facts = f"{incident['model']}, {incident['segment']}; cause: {incident['cause']}"
    when = f"opened {local_time(incident['opened_at'], zone)}{_since_then(incident, zone)}"
    say(f"{facts}; {counted(incident['alerts'], 'alert')}; {when}", indent=3)
    say()


def print_alert(alert: Record, zone: str) -> None:
    subject = f"{subject_of(alert['signal'], alert['variable'])} in {alert['model']}, {alert['segment']}"
    when = f"fired {local_time(alert['fired_at'], zone)}{_since_then(alert, zone)}"
    incident = "" if alert["incident_id"] is None else f"; incident {alert['incident_id']}"
    say(f"{_number_and_state(alert)}: {subject}; {when}{incident}", _style(alert))
    say(alert["message"], indent=3)
    say()


def _number_and_state(row: Record) -> str:
    return f"#{row['id']} {row['state']} ({SEVERITY_WORDS[row['severity']].lower()})"


def _since_then(row: Record, zone: str) -> str:
    words = ""
    if row["resolved_at"]:
        words += f", {row['resolution']} {local_time(row['resolved_at'], zone)}"
    if row["acknowledged_by"]:
        words += f"; acknowledged by {row['acknowledged_by']}"
    if row["silenced_until"]:
        words += f"; silenced until {local_time(row['silenced_until'], zone)}"
    return words


def _style(row: Record) -> str:
    return "dim" if row["state"] != "firing" else _STYLES[row["severity"]]
