"""Vintage or economy: the fitted effects, what an incident says of them, and the projections that follow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from coverwatch.simulation.portfolio import Scenario
from coverwatch_monitor.times import NEVER
from tests.support.outcome_failures import healthy, new_loans, recession, reported_monthly, struck_run

pytestmark = pytest.mark.slow

BOOK = Scenario(seed=2, days=800, loans_per_year=50_000, reference_rows=50_000, regions=1)
JANUARY_2022, JULY_2022 = 365, 546
STRIKES = {"lending": new_loans(2, days=JULY_2022 - JANUARY_2022), "economy": recession(1.6, JULY_2022 - JANUARY_2022)}


@cache
def finished(cause, feed=lambda loans: loans):
    return struck_run(BOOK, STRIKES[cause], JANUARY_2022, feed=feed, period="week", features=()).to_day(BOOK.days)


def path(run, effect):
    """Return the latest fit's ratios, by month from January 2022."""
    fit, months = [row for row in run.rows("default_effects") if row["effect"] == effect][-1], run.settings.months
    return dict(enumerate(fit["ratio"], months.index(fit["month_start"]) - months.index(BOOK.at(JANUARY_2022))))


@pytest.mark.parametrize(
    ("cause", "moved", "still", "size", "feed"),
    [
        ("lending", "vintage", "calendar", 1.9, ()),
        ("economy", "calendar", "vintage", 1.6, ()),
        ("economy", "calendar", "vintage", 1.6, (reported_monthly,)),
    ],
)
def test_a_bad_half_year_is_put_down_to_its_cause_and_ends(cause, moved, still, size, feed):
    run = finished(cause, *feed)
    bad, after = (np.mean([path(run, moved)[month] for month in months]) for months in (range(1, 5), range(7, 10)))
    # A month has about 170 defaults, so the mean of four is known to about 5%, beside the reference's level.
    assert (bad, after) == (pytest.approx(size, rel=0.15), pytest.approx(1, abs=0.2))
    assert np.mean([path(run, still)[month] for month in range(6)]) == pytest.approx(1, abs=0.15)
    incident = max(run.incidents(), key=lambda one: one.excess_defaults or 0)
    assert getattr(incident, f"{moved}_share") > 0.75
    assert incident.summary.index(f"({moved})") < incident.summary.index(f"({still})")


def test_the_loans_made_after_a_bad_half_year_are_not_projected_to_be_as_bad():
    rows = finished("lending").rows("projections")
    latest = [row for row in rows if row["at"] == rows[-1]["at"] and row["month_start"] > BOOK.at(JULY_2022)]
    assert len(latest) > 5
    assert all(row["low"] <= row["projected"] < 1.3 * row["predicted"] for row in latest)


def test_no_month_is_projected_once_it_has_matured():
    run = finished("economy")
    settings, months = run.settings, run.settings.months
    for row in run.rows("projections"):
        last_cohort = settings.calendar.index(months.end(months.index(row["month_start"])) - 1)
        assert settings.judged_at(last_cohort) > row["at"]


def test_undated_defaults_give_no_effect_or_projection_that_reads_as_a_fall():
    def half_undated(loans):
        return replace(
            loans, reported_at=np.where((loans.draw < 0.5) & (loans.scored_at > BOOK.at(0)), NEVER, loans.reported_at)
        )

    book = replace(BOOK, days=400, horizon_days=120, first_default_day=20)
    run = struck_run(book, healthy, feed=half_undated, period="week", features=()).to_day(book.days)
    known_from = book.at(run.wait_days + 14)
    assert [
        row for table in ("projections", "default_effects") for row in run.rows(table) if row["at"] > known_from
    ] == []
    open_quarters = [row for row in run.rows("characteristics") if row["at"] > known_from and not row["is_matured"]]
    assert open_quarters
    assert all(np.isnan(row["defaults"]).all() for row in open_quarters)
