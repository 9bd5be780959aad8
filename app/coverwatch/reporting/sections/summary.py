"""The monthly report's first page, which a committee can read without the rest."""

from textwrap import shorten

from coverwatch.rendering.book import trends
from coverwatch.rendering.formats import counted, show
from coverwatch.rendering.incidents import size_of, title_of
from coverwatch.reporting.document import Conclusion, Summary
from coverwatch.reporting.sections.incidents import incident_rows
from coverwatch.reporting.sections.statistics import listed
from coverwatch.reporting.subject import Subject
from coverwatch_monitor.alerting.wording import spec_of
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes

# These bounds keep it to one sheet.
_MOST_INCIDENTS, _LONGEST_TITLE = 3, 170


def first_page(subject: Subject, conclusions: list[Conclusion]) -> Summary:
    """Sum up the month. The verdict is that of the incidents, whose limits allow for the number of tests."""
    figures, book = subject.key_figures, subject.book
    incidents, notes = split_notes([row for row in incident_rows(subject) if not row["resolved_at"]])
    none = "No incident needed a person" if notes else "No incident was open"
    who = "Which accounts?" if subject.settings.is_repeated else "Who applied?"
    answers = {"Is anything wrong?": _wrong(incidents, conclusions, none)}
    if incidents and (advice := spec_of(incidents[0]["signal"]).advice):
        answers["What should be done?"] = [f"On incident {show(incidents[0]['id'])}: {advice}"]
    answers[who] = [figures.about_applicants()]
    if subject.settings.has_pd:
        answers["Are defaults as predicted?"] = [figures.about_defaults()]
        answers["Does it still rank risk?"] = [figures.about_ranking()]
        charts = [trends.defaults(book), trends.gini(book)]
    else:
        answers["Do the predictions hold?"] = [found.text for found in conclusions if found.topic == "Coverage"]
        charts = [trends.volume(book), book.coverage()]
    for chart in charts:
        chart.caption, chart.events = "", []
    verdict = f"{counted(len(incidents), 'incident')} open" if incidents else none
    verdict += " so far (provisional)" if subject.is_provisional else " at the month's end"
    return Summary(incidents[0]["severity"] if incidents else "good", verdict, figures.that_apply(), answers, charts)


def _wrong(incidents: list[Record], conclusions: list[Conclusion], none: str) -> list[str]:
    """Return a line for each of the gravest incidents, and one that names the other findings that call for a look."""
    lines = [_line(incident) for incident in incidents[:_MOST_INCIDENTS]] or [f"{none}."]
    more = len(incidents) - _MOST_INCIDENTS
    last = f"Section 1 has {counted(more, 'more incident')}. " if more > 0 else ""
    flagged = [found.topic.lower() for found in conclusions if found.tone in ("warning", "critical")]
    if topics := [topic for topic in flagged if topic not in ("incidents", "provisional")]:
        last += f"The conclusions that follow call for a look at {listed(topics)}."
    return [*lines, last.strip()] if last else lines


def _line(incident: Record) -> str:
    done = "Someone has it in hand" if incident["handling"] else "No action is recorded"
    title = shorten(title_of(incident), _LONGEST_TITLE, placeholder="...")
    size = f" ({size_of(incident)})" if size_of(incident) else ""
    return f"No. {show(incident['id'])}, {incident['severity']}: {title}{size}. {done}."
