"""The detection benchmark's claims, on a few seeded books."""

from dataclasses import replace

import numpy as np
import pytest

from tests.benchmarks.detection import coverage, delays, episodes, false_alerts, yardstick

pytestmark = pytest.mark.slow  # each test simulates years of loans


def test_false_alerts_stay_within_the_budget_without_wasting_it():
    cheap = [
        setting for setting in false_alerts.SETTINGS if setting[1] == "month" and setting[0].loans_per_year <= 50_000
    ]
    books = [(scenario, period, seed) for scenario, period in cheap for seed in range(4)]
    books.append((replace(false_alerts.SETTINGS[3][0], regions=3), "day", 0))
    years = len(books) * false_alerts.YEARS_PER_BOOK
    assert 0.1 * years <= sum(false_alerts.count(*book).by_signal.total() for book in books) <= years


@pytest.mark.parametrize("region", yardstick.TARGETS)
def test_a_doubling_is_caught_nearly_as_soon_as_by_the_yardstick(region):
    limit = yardstick.tuned_limits(range(30_000, 30_003))[2.0, region]
    ours, theirs = np.median([yardstick.measure(2.0, region, limit, seed) for seed in range(15)], axis=0)
    # The median of 15 delays is good to about a fifth, and so a ratio of two to about 30%.
    assert theirs <= ours <= 1.3 * yardstick.TARGETS[region] * theirs


def test_early_defaults_is_half_a_year_ahead_of_the_matured_signals():
    leads = [delays.lead_days(delays.measure(2.0, 0, None, seed)) for seed in range(3)]
    assert 183 <= np.median(leads) < np.inf


def test_a_lasting_drift_gives_one_alert_a_signal():
    assert [episodes.lasting(seed) for seed in range(2)] == [1, 1]


def test_alerts_resolve_after_the_cause_has_gone():
    assert episodes.passing(0) < 365


def test_alerts_resolve_at_a_rebaseline_and_stay_so():
    before, after, later = episodes.rebaselined(0)
    assert before >= 3
    assert after == later == 0


def test_pds_that_are_steadily_off_raise_nothing_and_hide_no_rise():
    false, caught = np.array([episodes.steadily_off(seed) for seed in range(3)]).T
    assert false.sum() <= 6  # the budget of three books of two years
    assert np.median(caught) < np.inf


@pytest.mark.parametrize("case", coverage.CASES)
def test_issued_coverage_is_on_target_and_returns_there_after_a_shift(case):
    before, meanwhile, _, after = coverage.measure(coverage.CASES[case], "outcomes", 0)
    assert [before, after] == pytest.approx([0.9, 0.9], abs=0.01)
    assert (abs(meanwhile - 0.9) <= 0.01) == (case == "No drift")
