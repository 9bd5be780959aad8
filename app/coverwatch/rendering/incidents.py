"""Puts an incident into words, for pages, commands and reports."""

from datetime import datetime

from coverwatch.rendering.formats import counted, show
from coverwatch_monitor.alerting.wording import headline, spec_of
from coverwatch_monitor.text import describe_amount, printable
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import is_note

SEVERITY_WORDS = {"critical": "Critical", "warning": "Warning", "info": "Note"}
CAUSES = {"data": "The data", "population": "The applicants", "policy": "The policy", "outcomes": "The outcomes"}
CAUSE_HINTS = {
    "data": "a field, a feed or its processing looks broken",
    "population": "different people are applying",
    "policy": "a cut-off or a rule has changed",
    "outcomes": "loans are not ending as predicted",
}
RESOLUTIONS = {
    "recovered": "the figures are back to normal",
    "accepted": "a person took the change as the new normal",
    "settled": "the change was harmless and steady, and is now the new normal",
    "fixed": "the loans since an adjustment or a new version have defaulted as it predicted",
    "rebaselined": "a new reference is in force",
    "superseded": "an alert with another cause took its place",
    "expired": "no more evidence is expected",
    "withdrawn": "the figures, as they now stand, do not support it",
}
_ON_A_NOTE = (
    "This is a note: the change is real, but needs nobody. It ends by itself, or escalates if it comes to matter."
)
_ACTIONS = {"unacknowledged": "Handed back", "unaccepted": "Acceptance undone", "unsilenced": "Silence ended"}


def title_of(incident: Record) -> str:
    """Return the title with a capital, unless it starts with the name of a variable or a signal."""
    title: str = incident["title"]
    is_name = any(title.startswith(f"{name} ") for name in incident["variables"]) or "_" in title.partition(" ")[0]
    return printable(title if is_name else title[:1].upper() + title[1:])


def size_of(incident: Record) -> str:
    """Return an incident's size in a few words, such as "3,189 loans, 44 extra defaults". It may be empty."""
    noun = "loan" if incident["cause"] == "outcomes" else "applicant"
    sizes = [counted(incident["loans"], noun)] if incident["loans"] else []
    if (excess := round(incident["excess_defaults"] or 0)) > 0:
        sizes.append(counted(excess, "extra default"))
    if incident["exposure"]:
        sizes.append(f"exposure {describe_amount(incident['exposure'])}")
    return ", ".join(sizes)


def standing_of(row: Record, zone: str) -> str:
    """Say who has an open incident or alert in hand, and until when it is silenced. It may be empty."""
    sentences = ["Not yet firing."] if row["state"] == "pending" else []
    if row["state"] == "acknowledged":
        sentences.append(f"Acknowledged by {printable(row['acknowledged_by'])}.")
    if row["silenced_until"]:
        sentences.append(f"Silenced until {show(row['silenced_until'], 'time', zone)}.")
    return " ".join(sentences)


def defaults_of(incident: Record, zone: str) -> str:
    """Return an incident's defaults beside those expected, and when they were counted. It may be empty."""
    if incident["defaults"] is None or incident["expected_defaults"] is None:
        return ""
    counts = f"{counted(incident['defaults'], 'default')} against {incident['expected_defaults']:,.1f} expected"
    return f"{counts}, as of {show(incident['measured_at'], 'date', zone)}"


def advice_on(row: Record, signal: str) -> str:
    """Return what to do about an open incident or alert of this signal. It may be empty."""
    return _ON_A_NOTE if is_note(row) else spec_of(signal).advice


def ending_of(incident: Record, acceptance: Record, alerts: list[Record], zone: str) -> str:
    """Say when and how a resolved incident ended, and whether any of its alerts outlasts it."""
    resolution, day = incident["resolution"], show(incident["resolved_at"], "date", zone)
    words = f"It ended on {day}: {RESOLUTIONS[resolution]}."
    if resolution == "accepted" and acceptance:
        words = f"It ended on {day}: {acceptance['accepted_by']} accepted the change as the new normal."
        words += f' The reason given was "{acceptance["reason"]}".'
    if late := sum(alert["resolved_at"] is None for alert in alerts):
        words += f" The loans made meanwhile show it as they mature, which keeps {counted(late, 'alert')} open."
    return printable(words)


def summary_of(incident: Record) -> str:
    """Return the summary without the command that it may end with, for a page that offers that apart."""
    summary, command = incident["summary"] or "", incident["rebaseline_command"]
    return printable(summary.replace(f": {command}", ".") if command else summary)


def timeline(incident: Record, alerts: list[Record], escalations: list[Record], actions: list[Record]) -> list[Record]:
    """Return an incident's steps in order of time. Each has `at`, `what`, `detail`, `alert_id` and `by_person`.

    What people did is dated by the wall clock, which can be years from a replayed model's.
    """
    steps = []

    def add(at: datetime, what: str, detail: str = "", alert_id: int | None = None, by_person: bool = False) -> None:
        steps.append(
            {"at": at, "what": what, "detail": printable(detail), "alert_id": alert_id, "by_person": by_person}
        )

    if incident["onset_at"] and incident["onset_at"] < incident["opened_at"]:
        add(incident["onset_at"], "Began", "An estimate, from the evidence")
    by_signal: dict[str, list[Record]] = {}
    for alert in sorted(alerts, key=lambda alert: (alert["fired_at"], alert["segment"] != incident["segment"])):
        by_signal.setdefault(alert["signal"], []).append(alert)
    for signal, (first, *others) in by_signal.items():
        detail = headline(signal, first["variable"], first["segment"])
        detail += f" (and {counted(len(others), 'more alert')})" if others else ""
        add(first["fired_at"], f"First {signal} alert", detail, first["id"])
    for escalation in escalations:
        add(escalation["at"], "Escalated", escalation["reason"][:1].upper() + escalation["reason"][1:])
    for action in actions:
        what = _ACTIONS.get(action["action"], action["action"].capitalize())
        which = "" if action["alert_id"] is None else f" (alert {action['alert_id']})"
        add(action["at"], f"{what} by {printable(action['actor'])}{which}", action["note"] or "", by_person=True)
    if incident["resolved_at"]:
        resolution = incident["resolution"]
        add(incident["resolved_at"], f"Resolved ({resolution})", RESOLUTIONS[resolution].capitalize())
    return sorted(steps, key=lambda step: step["at"])
