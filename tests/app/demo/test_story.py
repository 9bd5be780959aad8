"""The demo's books end on any day, and its story says only what was found."""

from datetime import UTC, datetime, timedelta

import pytest

from coverwatch.demo.lender import BAD_FROM_DAY, BREAK, CARDS, OVERDRAFTS, Book, date_of, simulate_lender, time_of
from coverwatch.demo.story import print_story
from coverwatch_monitor.settings.model import ModelSettings

LEAP_DAY, NEW_YEAR = datetime(2028, 2, 29, tzinfo=UTC), datetime(2031, 1, 1, tzinfo=UTC)


@pytest.mark.slow
def test_on_any_day_the_books_hold_the_same_loans_and_end_on_that_day():
    lenders = {now: simulate_lender(1, now) for now in (LEAP_DAY, NEW_YEAR)}
    for now, books in lenders.items():
        for model, period in ((CARDS, timedelta(days=1)), (OVERDRAFTS, timedelta(days=31))):
            for events in (books[model].scores, books[model].labels):
                assert now - period < datetime.fromisoformat(max(map(time_of, events))) < now
    for model in (CARDS, OVERDRAFTS):
        first, second = ([(score["id"], score["pd"]) for score in books[model].scores] for books in lenders.values())
        assert first == second
    first, second = ([(one["id"], one["default"]) for one in books[CARDS].labels] for books in lenders.values())
    assert first == second


def story(capsys, *incidents):
    """Return the story's parts: the two failures, the healthy model, and the false alarms."""
    book, usual = (
        Book([{"scored_at": "2028-01-31"}], [], []),
        {"title": "a", "variables": [], "resolved_at": None, "severity": "warning"},
    )
    rows = [
        usual | {"id": number, "model": CARDS, "opened_at": date_of(one["day"], LEAP_DAY)} | one
        for number, one in enumerate(incidents, 1)
    ]
    models = (CARDS, OVERDRAFTS)
    print_story(dict.fromkeys(models, book), dict.fromkeys(models, ModelSettings(horizon="365d")), LEAP_DAY, rows, [])
    return capsys.readouterr().out.split("\n\n")[1:5]


def test_the_delays_are_those_of_the_incidents(capsys):
    broken, bad, _, false = story(
        capsys,
        {"cause": "outcomes", "segment": "region=south", "day": BAD_FROM_DAY + 200},
        {"cause": "data", "segment": "all", "variables": ["income"], "day": BREAK.from_day + 2},
    )
    assert "Found after 2 days, as incident 2" in broken
    assert "Found after 200 days, as incident 1" in bad
    assert "opened 165 days before" in bad
    assert "no incident" in false


def test_a_note_is_neither_a_find_nor_a_false_alarm(capsys):
    note = {"cause": "outcomes", "segment": "region=south", "day": BAD_FROM_DAY + 200, "severity": "info"}
    _, bad, _, false = story(capsys, note)
    assert ("missed it" in bad, "above: no incident" in false, "Note 1 in" in false) == (True, True, True)


@pytest.mark.parametrize(
    "incident",
    [
        {"cause": "outcomes", "segment": "region=north", "day": BAD_FROM_DAY + 200},
        {"cause": "outcomes", "segment": "region=south", "day": BAD_FROM_DAY + 5},
        {"cause": "data", "segment": "all", "variables": ["income"], "day": BREAK.from_day - 2},
        {"cause": "outcomes", "segment": "all", "model": OVERDRAFTS, "day": BAD_FROM_DAY + 200},
    ],
    ids=["another region", "before any arrears", "before the break", "the healthy model"],
)
def test_an_incident_that_fits_no_failure_is_a_false_alarm_and_a_miss_is_admitted(capsys, incident):
    broken, bad, healthy, false = story(capsys, incident)
    assert ("missed it" in broken, "missed it" in bad, "Incident 1 in" in false) == (True, True, True)
    assert ("Found: 1 incident" in healthy) == ("model" in incident)
