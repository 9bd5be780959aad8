"""What noise can explain, and the backtest that allows for correlated defaults."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import bdtrc, ndtr, ndtri
from scipy.stats import norm

from coverwatch_monitor.plans.readings import reading_of
from coverwatch_monitor.plans.statuses import judge
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.settings.plan import Limit
from coverwatch_monitor.stats.concentration import concentration
from coverwatch_monitor.stats.grade_tests import binomial_tail, correlated_tail, correlation_for
from coverwatch_monitor.stats.variation import relative_variance

SETTINGS, TRIALS = ModelSettings(horizon="12mo"), 2000


def healthy_years(rng, loans, pd):
    """Return the defaults of years whose months vary by 0.07, each correlated 0.8 with the last."""
    level = [rng.normal(0, 0.07, TRIALS)]
    for _ in range(11):
        level.append(0.8 * level[-1] + rng.normal(0, 0.07 * 0.6, TRIALS))
    return rng.binomial(loans, pd * np.exp(level).mean(axis=0)).astype(float)


def rows_of(measure, rng):
    """Return sampled rows, and the true value behind them."""
    if measure == "actual_over_expected":
        return [{"n": 20_000, "mean_pd": 0.02, "defaults": d} for d in healthy_years(rng, 20_000, 0.03)], 1.5
    if measure == "impact_ratio":
        rates = zip(rng.binomial(150, 0.48, TRIALS) / 150, rng.binomial(400, 0.6, TRIALS) / 400, strict=True)
        return [{"n": 150, "rate": own, "compared_n": 400, "compared_rate": other} for own, other in rates], 0.8
    before, now = np.full(10, 0.1), np.linspace(0.05, 0.15, 10)
    a, b = ((rng.multinomial(n, shares, TRIALS) + 0.5) / (n + 5) for n, shares in ((300, now), (1000, before)))
    rows = [{"n": 300, "reference_n": 1000, "bins": 10, "psi": psi} for psi in ((a - b) * np.log(a / b)).sum(axis=1)]
    return rows, ((now - before) * np.log(now / before)).sum()


@pytest.mark.parametrize("measure", ["actual_over_expected", "psi", "impact_ratio"])
def test_an_interval_holds_the_true_value_about_95_times_in_100(measure):
    rows, true = rows_of(measure, np.random.default_rng(1))
    readings = [reading_of(measure, row, 1.96, SETTINGS) for row in rows]
    assert 0.95 - 4 * np.sqrt(0.05 * 0.95 / TRIALS) < np.mean([low <= true <= high for low, _, high in readings]) < 0.99


def test_a_small_groups_noise_does_not_hide_a_large_groups_breach():
    common = {"segment": "all", "compared_n": 9000, "compared_rate": 0.1, "scored_from": 0, "scored_until": 1}
    groups = [{"subject": "small", "n": 100, "rate": 0.05}, {"subject": "large", "n": 9000, "rate": 0.07}]
    (status,) = judge("impact_ratio", Limit(0.9, 0.8), [common | group for group in groups], SETTINGS)
    assert (status.subject, status.is_breach) == ("large", True)


@pytest.mark.parametrize(
    ("loans", "defaults", "pd", "correlation"),
    [
        (50, 3, 0.01, 0.0005),
        (1000, 30, 0.02, 0.001),
        (10**6, 21_500, 0.02, 0.0005),
        (300, 9, 0.01, 0.15),
        (99, 0, 0.1, 0.1),
    ],
)
def test_the_correlated_backtest_is_vasiceks_tail(loans, defaults, pd, correlation):
    def given(factor):
        chance = ndtr((ndtri(pd) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
        return norm.pdf(factor) * bdtrc(defaults - 1, loans, chance)

    found = correlated_tail(*(np.array([float(value)]) for value in (loans, defaults, pd)), correlation)
    assert found[0] == pytest.approx(quad(given, -8, 8, points=np.arange(-4, 5), limit=200)[0], rel=0.03)


def test_a_large_healthy_book_passes_it_and_a_third_more_defaults_do_not():
    defaults, loans, pd = (
        healthy_years(np.random.default_rng(2), 10**6, 0.02),
        np.full(TRIALS, 1e6),
        np.full(TRIALS, 0.02),
    )
    correlation = correlation_for(pd, relative_variance(SETTINGS, 12))
    assert np.mean(binomial_tail(loans, defaults, pd) < 0.05) > 0.35
    assert np.mean(correlated_tail(loans, defaults, pd, correlation) < 0.05) < 0.05 + 4 * np.sqrt(0.05 * 0.95 / TRIALS)
    assert np.mean(correlated_tail(loans, (defaults * 4 / 3).round(), pd, correlation) < 0.05) > 0.99


def test_four_even_grades_of_ten_are_concentrated_once_the_scale_is_declared():
    counts = dict.fromkeys("ABCD", 100)
    assert concentration(counts, counts)["herfindahl_index"] == pytest.approx(0)
    assert concentration(counts, counts, "ABCDEFGHIJ")["herfindahl_index"] == pytest.approx(0.398, abs=0.001)
