"""The days on which the lender is closed."""

import tomllib
from datetime import UTC, date, datetime

import msgspec
import numpy as np
import pytest

from coverwatch.simulation.portfolio import Scenario, simulate_book
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import DAY, HOUR, to_micros
from tests.support.simulations import Run

BOOK = Scenario(days=200, reference_rows=3000, regions=2)
CLOSURE = ((date(2021, 4, 11), date(2021, 4, 17)),)  # days 100 to 106


def settings(text):
    return msgspec.convert(tomllib.loads(f'horizon = "1d"\n{text}'), ModelSettings)


def at(*when):
    return to_micros(datetime(*when, tzinfo=UTC))


def test_dates_ranges_and_yearly_ones_count_once_and_survive_storage():
    given = settings(
        'closed_days = [2023-05-01, [2023-12-20, 2023-12-26], { yearly = ["12-24", "01-02"] }, { yearly = "02-29" }]'
    )
    assert given.closed_between(at(2023, 1, 1), at(2024, 1, 1)) == (2 + 1 + 12) * DAY
    assert given.closed_between(at(2024, 1, 1), at(2025, 1, 1)) == (2 + 1 + 8) * DAY
    assert given.closed_between(at(2023, 5, 1, 18), at(2023, 5, 9)) == 6 * HOUR
    assert msgspec.json.decode(msgspec.json.encode(given), type=ModelSettings) == given


def test_a_closed_day_is_the_local_one():
    given = settings('timezone = "Europe/Berlin"\nclosed_days = [2024-03-31]')
    assert given.closed_between(at(2024, 3, 30), at(2024, 3, 31)) == HOUR
    assert given.closed_between(at(2024, 3, 1), at(2024, 5, 1)) == 23 * HOUR


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("[2024-01-02, 2023-12-24]", "ends before it begins"),
        ('{ yearly = "24-12" }', "no day of the year"),
        ('{ yearly = ["12-24", "1 Jan"] }', "no day of the year"),
        ('"12-24"', "closed_days"),
        ("[2024-01-01, 2024-01-02, 2024-01-03]", "closed_days"),
    ],
)
def test_a_bad_entry_is_refused_with_its_cause(entry, cause):
    with pytest.raises(msgspec.ValidationError, match=cause):
        settings(f"closed_days = [{entry}]")


def without_applicants(first, end, **overrides):
    loans = simulate_book(BOOK)
    is_open = ~np.isin((loans.scored_at - BOOK.at(0)) // DAY, np.arange(first, end))
    return Run(BOOK, loans.take(is_open), **overrides).to_day(BOOK.days)


@pytest.mark.parametrize("period", ["day", "week"])
@pytest.mark.slow
def test_a_declared_closure_and_the_days_after_it_open_no_incident(period):
    assert without_applicants(100, 107, period=period).alerts("volume")
    incidents = without_applicants(100, 107, period=period, closed_days=CLOSURE).incidents()
    assert [one for one in incidents if BOOK.at(100) <= one.opened_at < BOOK.at(160)] == []


@pytest.mark.slow
def test_a_feed_that_does_not_come_back_after_a_closure_is_reported():
    (alert,) = without_applicants(100, 130, closed_days=CLOSURE).alerts("volume")
    assert 107 < alert.day <= 107 + 6


@pytest.mark.slow
def test_a_closure_does_not_end_an_outage():
    (alert,) = without_applicants(90, 130, closed_days=CLOSURE).alerts("volume")
    assert alert.day < 100 < 130 < alert.resolved_day
