"""A weighted reference gives the figures of the sample that it stands for, and limits for what it is worth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_reference
from coverwatch_monitor.stats.calibration_offset import CENTRE, calibration_offsets
from coverwatch_monitor.stats.discrimination import weighted_auc
from coverwatch_monitor.stats.weights import effective_size
from tests.support.simulations import Run

TIMING = {"horizon_days": 60, "first_default_day": 10, "regions": 2, "monthly_variation": 0}
SHORT = Scenario(days=130, reference_rows=6000, default_rate=0.08, declined_share=0.1, pd_factors=(1.8,), **TIMING)
POINT_ESTIMATES = {
    "baselines": ("n", "defaults", "expected_defaults", "threshold", "auc", "odds_ratio"),
    "thresholds": ("threshold", "good_threshold", "default_threshold"),
    "bins": ("edges", "reference_counts"),
    "stability": ("psi", "ks", "cvm", "kl", "js"),
    "coverage": ("reference_coverage", "aci_coverage", "alpha_t"),
}


def one_good_loan_in(loans, count):
    is_good = loans.outcome == 0
    kept = ~is_good | (np.random.default_rng(0).random(len(loans)) < 1 / count)
    return replace(loans, weight=np.where(is_good, float(count), 1)).take(kept)


def run(reference, **settings):
    return Run(SHORT, reference=reference, grace="0s", period="week", **settings).to_day(SHORT.days)


def column(found, table, name):
    return np.hstack([np.ravel(row[name]) for row in found.figures.records(table)])


@pytest.mark.parametrize("per_label", [False, True])
def test_point_estimates_equal_those_of_the_rows_repeated(per_label):
    loans = simulate_reference(SHORT)
    times = np.random.default_rng(1).integers(0, 3, len(loans)) + 4 * (loans.outcome == 0)
    weighted = run(replace(loans, weight=times.astype(float)), per_label=per_label)
    repeated = run(loans.take(np.repeat(np.arange(len(loans)), times)), per_label=per_label)
    for table, names in POINT_ESTIMATES.items():
        for name in names:
            np.testing.assert_allclose(column(weighted, table, name), column(repeated, table, name), 1e-9, 1e-12)
    means = (one.engine.state.signals.current["psi"].levels.reference for one in (weighted, repeated))
    np.testing.assert_allclose(*means, 1e-9)
    widths = [
        column(one, "baselines", "odds_high") / column(one, "baselines", "odds_low") for one in (weighted, repeated)
    ]
    assert (widths[0] > widths[1]).all()
    assert weighted.rows("stability")[0]["reference_n"] == round(effective_size(times.astype(float)))


@pytest.mark.parametrize("factor", [1e-4, 1 / 3])
def test_no_figure_or_limit_depends_on_the_weights_unit(factor):
    loans = one_good_loan_in(simulate_reference(SHORT), 3)
    given, scaled = run(loans), run(replace(loans, weight=loans.weight * factor))
    limits = {
        "baselines": ("odds_low", "odds_high"),
        "coverage": ("band_low", "band_high"),
        "stability": ("psi_limit",),
    }
    for table, names in (*POINT_ESTIMATES.items(), *limits.items(), ("signal_readings", ("value", "low", "high"))):
        for name in names:
            np.testing.assert_allclose(column(scaled, table, name), column(given, table, name), 1e-6, 1e-9)


def test_the_errors_of_a_sample_that_keeps_every_default_are_as_stated():
    random, levels, aucs, stated = np.random.default_rng(2), [], [], []
    for _ in range(300):
        log_odds = random.normal(-3.5, 1, 10_000)
        outcome = (random.random(len(log_odds)) < expit(log_odds + 1)).astype(float)
        kept = (outcome == 1) | (random.random(len(outcome)) < 0.1)
        pd, outcome, weight = expit(log_odds[kept]), outcome[kept], np.where(outcome[kept], 1.0, 10.0)
        found, (auc, variance) = (
            calibration_offsets(pd, outcome, 0, 1, np.ones(3), 1, weight),
            weighted_auc(pd, outcome, weight),
        )
        levels.append(np.log(found[CENTRE]))
        aucs.append(auc)
        stated.append((np.ptp(np.log(found)) / (2 * 1.96), variance**0.5))
    assert np.mean(levels) == pytest.approx(1, abs=0.02)
    # The standard deviation of 300 draws is itself uncertain by 4%.
    assert np.mean(stated, axis=0) == pytest.approx([np.std(levels), np.std(aucs)], rel=0.13)


def test_a_down_sampled_reference_with_weights_sees_a_rise_as_the_whole_one_does():
    scenario = Scenario(days=400, reference_rows=40_000, declined_share=0.1, drifts=(Drift(250, 2.5),), **TIMING)
    whole = simulate_reference(scenario)
    runs = [Run(scenario, reference=one, period="week").to_day(400) for one in (one_good_loan_in(whole, 10), whole)]
    sampled_day, whole_day = (found.alerts("early_defaults", segment="all")[0].day for found in runs)
    assert 250 < sampled_day <= whole_day + 7
    assert runs[0].alerts("psi", "data_quality", "volume", "approvals") == []
    assert sum(alert.day <= 250 for alert in runs[0].alerts()) <= sum(alert.day <= 250 for alert in runs[1].alerts())
