"""Prints what was done to the demo's books, beside what Coverwatch found."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from coverwatch.console.output import say
from coverwatch.demo.lender import (
    BAD_FROM_DAY,
    BAD_ODDS_RATIO,
    BAD_REGION,
    BREAK,
    BROKEN_FIELD,
    CARDS,
    OVERDRAFTS,
    Book,
    date_of,
    time_of,
)
from coverwatch.rendering.formats import counted
from coverwatch.rendering.incidents import title_of
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import YEAR, to_micros
from coverwatch_storage.queries.adhoc import Record
from coverwatch_storage.queries.alerts import split_notes

# No simulated loan falls behind sooner, so an earlier incident on outcomes is a false one.
_FIRST_ARREARS = timedelta(days=30)


def print_story(
    books: Mapping[str, Book],
    settings: Mapping[str, ModelSettings],
    now: datetime,
    incidents: list[Record],
    alerts: list[Record],
) -> None:
    """Print each failure with the first incident that fits it, then every other incident, and the notes apart."""
    incidents, notes = split_notes(incidents)
    say(f"A simulated lender, from {_day(date_of(0, now))} to today", "bold")
    say(f"{CARDS}: an XGBoost model scored {len(books[CARDS].scores):,} applicants, each once.", indent=2)
    months = len({time_of(score) for score in books[OVERDRAFTS].scores})
    accounts = len(books[OVERDRAFTS].scores) // months
    say(f"{OVERDRAFTS}: a behavioural model scored {accounts:,} accounts at each of {months} month ends.", indent=2)

    of_cards = [incident for incident in incidents if incident["model"] == CARDS]
    explained = _print_break(of_cards, alerts, now), _print_bad_lending(of_cards, alerts, now, settings[CARDS])

    _print_heading(f"3. Nothing goes wrong in {OVERDRAFTS}")
    say("Done: nothing. Its accounts default as their PDs say, with the usual ups and downs.", indent=2)
    say(f"Found: {_how_many([one for one in incidents if one['model'] == OVERDRAFTS])}.", indent=2)

    others = [incident for incident in incidents if incident not in explained]
    years = (to_micros(now) - to_micros(date_of(0, now))) / YEAR
    budget = years * sum(model.false_alerts_per_year for model in settings.values())
    _print_heading("False alarms")
    say(f"Beyond those above: {_how_many(others)}. The two models' budgets allow {budget:.1f} on average.", indent=2)
    for incident in others:
        say(f"Incident {incident['id']} in {incident['model']}: {title_of(incident)}", indent=4)
    if notes:
        say(f"It also made {counted(len(notes), 'note')}. A note pages nobody.", indent=2)
    for note in notes:
        say(f"Note {note['id']} in {note['model']}: {title_of(note)}", indent=4)
    say()


def _print_break(incidents: list[Record], alerts: list[Record], now: datetime) -> Record | None:
    began, mended = date_of(BREAK.from_day, now), date_of(BREAK.until_day, now)
    _print_heading(f"1. A field breaks in {CARDS}, and is mended")
    say(
        f"Done: from {_day(began)}, {BROKEN_FIELD} arrived as zero for {BREAK.share:.0%} of applicants. "
        f"It was mended after {counted((mended - began).days, 'day')}.",
        indent=2,
    )
    fitting = (one for one in incidents if BROKEN_FIELD in one["variables"] and one["opened_at"] > began)
    return _print_found(next(fitting, None), alerts, began)


def _print_bad_lending(
    incidents: list[Record], alerts: list[Record], now: datetime, settings: ModelSettings
) -> Record | None:
    began = date_of(BAD_FROM_DAY, now)
    _print_heading(f"2. One region's lending goes bad in {CARDS}")
    say(
        f"Done: from {_day(began)}, new loans in the {BAD_REGION} had {BAD_ODDS_RATIO:g} times the odds of default "
        "that the model gave them. The applicants looked the same as before.",
        indent=2,
    )
    fitting = (
        one
        for one in incidents
        if one["cause"] == "outcomes"
        and one["segment"] in ("all", f"region={BAD_REGION}")
        and one["opened_at"] > began + _FIRST_ARREARS
    )
    if found := _print_found(next(fitting, None), alerts, began):
        matures = began + timedelta(microseconds=settings.horizon_micros)
        lead = counted((matures - found["opened_at"]).days, "day")
        say(f"It opened {lead} before the first of those loans matures, on {_day(matures)}.", indent=4)
    return found


def _print_found(incident: Record | None, alerts: list[Record], began: datetime) -> Record | None:
    """Print an incident with the delay to each signal's first alert, or that there is none. Return the incident."""
    if incident is None:
        say("Found: no incident. Coverwatch missed it.", "red", indent=2)
        return None
    own = [alert for alert in alerts if alert["incident_id"] == incident["id"]]
    first_fired: dict[str, datetime] = {}
    for alert in own:
        first_fired.setdefault(alert["signal"], alert["fired_at"])
    say(f"Found after {counted((incident['opened_at'] - began).days, 'day')}, as incident {incident['id']}:", indent=2)
    say(title_of(incident), "yellow", indent=4)
    signals = ", ".join(f"{signal} on day {(at - began).days}" for signal, at in first_fired.items())
    say(f"It groups {counted(len(own), 'alert')}. Its signals first fired: {signals}.", indent=4)
    resolved = incident["resolved_at"]
    say(f"It resolved on day {(resolved - began).days}." if resolved else "It is still open.", indent=4)
    return incident


def _print_heading(text: str) -> None:
    say()
    say(text, "bold")


def _how_many(incidents: list[Record]) -> str:
    return counted(len(incidents), "incident") if incidents else "no incident"


def _day(moment: datetime) -> str:
    return f"{moment.day} {moment:%B %Y}"
