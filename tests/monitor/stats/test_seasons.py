"""Seasons are learned where there are some, and not from dates that are only months or from an alert's months."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.outcomes import Outcomes
from coverwatch.simulation.portfolio import Scenario, simulate_reference
from coverwatch_monitor.stats.seasons import Seasons
from coverwatch_monitor.times import DAY, NEVER, YEAR
from tests.support.outcome_failures import winters

BOOK = Scenario(reference_rows=40_000, default_rate=0.08, monthly_variation=0)


def to_the_month(times):
    first = np.minimum(times, NEVER).astype("datetime64[us]").astype("datetime64[M]").astype("datetime64[us]")
    return np.where(times < NEVER, first.astype(np.int64), NEVER)


@pytest.mark.parametrize("dated", [np.asarray, to_the_month])
@pytest.mark.parametrize("swing", [0, 0.3])
def test_a_reference_teaches_the_season_that_it_has(dated, swing):
    loans = Outcomes(hazard=winters(swing)).drawn(BOOK, simulate_reference(BOOK))
    seasons = Seasons()
    seasons.add_reference(
        replace(loans, scored_at=dated(loans.scored_at), reported_at=dated(loans.reported_at)), loans.pd
    )
    # A wave's height has a standard error of the root of 2 over 3,200 defaults.
    assert seasons.factor(BOOK.at(14)) == pytest.approx(1 + swing, abs=0.08)
    assert seasons.factor(BOOK.at(196)) == pytest.approx(1 - swing, abs=0.08)


def test_the_months_before_an_alert_are_unlearned():
    seasons, middles = Seasons(), np.arange(21) * (YEAR // 12) + 15 * DAY
    for month, at in enumerate(middles.tolist()):
        seasons.add(at, 1000 * (1.8 if month >= 18 else 1), 1000)
    assert seasons.factor(middles[18]) > 1.05
    seasons.pause(int(middles[-1]))
    assert seasons.factor(middles[18]) == 1


def test_the_start_of_a_rise_does_not_excuse_its_next_month():
    seasons, middles = Seasons(), np.arange(20) * (YEAR // 12) + 15 * DAY
    for month, at in enumerate(middles.tolist()):
        seasons.add(at, 1000 * (1.8 if month >= 18 else 1), 1000)
        assert seasons.factor(at + YEAR // 12) == 1
