"""Signals on accounts that are scored again and again."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.memory_source import Timeline
from coverwatch.simulation.panel import PanelScenario, Recession
from coverwatch_monitor.times import DAY
from tests.support.panels import DefaultsOnly, PanelLoanSource, panel_run

PANEL = PanelScenario(seed=1, accounts=8000, default_rate=0.1, months=20)


def finished(scenario, source=DefaultsOnly, **settings):
    run = panel_run(scenario, source, reference_months=2, **settings)
    return run.to_day(run.scenario.days + 1)


def test_a_recession_is_one_incident_of_its_true_size_within_two_reports():
    run = finished(replace(PANEL, recession=Recession(9, 1.6)))
    (incident,) = run.incidents()
    assert (incident.cause, incident.segment) == ("outcomes", "all")
    assert PANEL.at(10) < incident.opened_at <= PANEL.at(11) + DAY
    assert incident.title.startswith("accounts have defaulted 1.")
    # About 65 a month are usual, and each counts once although it lies in twelve cohorts.
    assert incident.excess_defaults < 65 * 10 * 0.6 * 1.5
    assert incident.loans == pytest.approx(PANEL.accounts, rel=0.1)


@pytest.mark.parametrize("scored", [{*range(20)} - {12}, range(0, 20, 3)], ids=["a run is skipped", "quarterly"])
def test_defaults_on_older_scores_are_no_rise(scored):
    class Sparse(PanelLoanSource):
        def __init__(self, panel):
            super().__init__(panel)
            times = np.array([PANEL.at(month) for month in sorted(scored)])
            self._loans = loans = panel.loans.take(np.isin(panel.loans.scored_at, times))
            following = np.append(times, PANEL.at(40))[np.searchsorted(times, loans.scored_at, "right")]
            self._defaults = Timeline(loans, loans.reported_at <= following, loans.reported_at)
            self._behind = Timeline(loans, loans.accepted, None)

    run = finished(PANEL, Sparse)
    assert run.alerts("early_defaults", "missing_defaults", "ranking", "calibration") == []
    looks = run.rows("early_cusums")
    seen, expected = (sum(look[name][0] for look in looks) for name in ("defaults", "expected_defaults"))
    assert seen > 500
    # The rate is learned from a few hundred defaults, and the count is of some hundreds more.
    assert seen / expected == pytest.approx(1, abs=0.2)


def test_the_twelve_month_backtest_is_of_one_snapshot():
    run = finished(replace(PANEL, accounts=1000))
    sizes = [row["n"] for row in run.rows("backtests") if row["span"] == "year"]
    assert len(sizes) > 3
    assert max(sizes) <= 1000


def test_a_book_that_shrinks_expects_fewer_defaults():
    class Shrinking(DefaultsOnly):
        """Every month from the tenth on, a tenth of the accounts close."""

        def __init__(self, panel):
            super().__init__(panel)
            months = np.array([PANEL.at(month) for month in range(10, 20)])
            self._loans = panel.loans.take(panel.loans.scored_at < months[panel.loans.account % 10])

    looks = finished(PANEL, Shrinking).rows("early_cusums")
    before, later = ([look for look in looks if look["period_start"] <= PANEL.at(month)][-1] for month in (9, 16))
    # Three tenths are left in month 16, and the month before stands in for scores that may be late.
    assert later["expected_defaults"][0] / before["expected_defaults"][0] == pytest.approx(0.4, abs=0.1)
