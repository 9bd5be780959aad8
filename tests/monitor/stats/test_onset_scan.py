"""The scan over onsets: its rate of false alarms, its sizes, and its kernel beside a slow twin."""

import numpy as np
import pytest
from scipy.stats import nbinom, norm

from coverwatch_monitor.stats.detection.onset_scan import Series
from coverwatch_monitor.stats.variation import monthly_variation, unevenness


def counts(actual, expected, doubt=0.0, years=1 / 12):
    expected = np.broadcast_to(expected, actual.shape).astype(float)
    by_onset, by_segment = np.full(len(actual), doubt), np.zeros(actual.shape[1])
    return Series(actual - expected, expected, True, np.full(len(actual), years), by_onset, by_segment)


@pytest.mark.parametrize("a_month", [0.5, 15, 3000])
def test_a_healthy_series_passes_a_limit_of_l_at_most_once_in_l_years(a_month):
    random, books, years, limit = np.random.default_rng(0), 2000, 5, 20
    actual = random.poisson(a_month, (12 * years, books))
    alarmed = np.any([counts(actual[:end], a_month).rise.evidence >= limit for end in range(1, 12 * years + 1)], axis=0)
    allowed = books * years / limit
    # On a very large book, chance never brings a change of a size that the prior believes in.
    assert allowed / 20 * (a_month < 1000) <= alarmed.sum() <= allowed + 3 * np.sqrt(allowed)


def test_the_kernel_equals_its_definition():
    random, doubt = np.random.default_rng(1), 0.01
    expected = random.gamma(2, 5, (20, 30)) * (random.random((20, 30)) < 0.9)
    actual = random.poisson(expected * np.linspace(0.8, 2, 30))
    wanted = np.zeros(30)
    for onset, segment in np.argwhere(expected > 0):
        seen, mean = actual[onset:, segment].sum(), expected[onset:, segment].sum()
        if seen - mean > np.sqrt(mean):
            fitted, null = (nbinom.logpmf(seen, 1 / doubt, 1 / (1 + doubt * level)) for level in (seen, mean))
            size = np.log(seen / mean)
            error = size / np.sqrt(2 * (fitted - null))
            wanted[segment] += norm.pdf(size, 0.5, np.hypot(error, 0.45)) / norm.pdf(size, 0, error) / 12
    assert wanted.max() > 100
    assert counts(actual, expected, doubt).rise.evidence == pytest.approx(wanted)


def test_the_interval_of_a_clear_change_holds_its_size_nine_times_in_ten():
    random, books = np.random.default_rng(2), 1000
    sizes = random.uniform(0.3, 1, books)
    series = counts(random.poisson(10 * np.exp(sizes), (12, books)), 10)
    found = np.array([series.estimate(book, 0, None, odds=1e9) for book in range(books)])
    assert ((found[:, 0] < sizes) & (sizes < found[:, 2])).mean() == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(books))


def test_a_size_that_has_only_just_passed_its_limit_is_shrunk_and_may_be_none():
    low, centre, high = counts(np.array([[30]]), 15).estimate(0, 0, None, odds=1)
    assert low == 0
    assert centre < np.log(2) / 2 < np.log(2) < high


def test_a_change_ends_where_the_counts_return_and_not_where_they_ease():
    ended, eased = (counts(np.repeat([300, later], 8)[:, None], 100) for later in (100, 200))
    evidence, since = ended.recovery(0, 0, np.log(3))
    assert (evidence > 1e6, since) == (True, 8)
    assert eased.recovery(0, 0, np.log(3))[0] == 0


@pytest.mark.parametrize("truth", [0.03, 0.07, 0.15])
def test_the_variation_between_months_is_estimated(truth):
    random = np.random.default_rng(3)
    actual = random.poisson(2000 * random.lognormal(0, truth, 200))
    # A standard deviation from 200 values has a relative error of 5%, and somewhat more beside sampling noise.
    assert monthly_variation(actual, np.full(200, 2000.0), 0.07) == pytest.approx(truth, rel=0.25)


def test_few_defaults_leave_the_variation_as_usual():
    assert monthly_variation(np.array([0.0, 4, 1]), np.ones(3), 0.07) == 0.07


def test_lumpy_reports_are_uneven_and_a_change_of_level_is_not():
    random, expected = np.random.default_rng(4), np.full(400, 500.0)
    lumpy, stepped = random.lognormal(0, 0.2, 400), np.repeat([1, 2], 200)
    assert unevenness(random.poisson(expected * lumpy), expected) == pytest.approx(0.2**2, rel=0.3)
    assert unevenness(random.poisson(expected * stepped), expected) < 0.05**2
