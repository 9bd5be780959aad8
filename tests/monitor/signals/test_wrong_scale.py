"""A wrong scale is no drift, and hides none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.settings.input import Input, Scale
from tests.support.simulations import Run

BOOK = Scenario(days=540, loans_per_year=12_000, reference_rows=6000, horizon_days=120, first_default_day=30)
ON_OUTCOMES = ("calibration", "early_defaults", "missing_defaults", "ranking")
MISTAKES = {
    "too low": lambda log_odds: log_odds - 5,
    "too high": lambda log_odds: log_odds + 2.5,
    "too steep": lambda log_odds: 3 * log_odds + 1,
    "backwards": lambda log_odds: -log_odds - 8,
}


def run(scenario, mistake, has_reference):
    loans, reference = (
        replace(book, pd=expit(MISTAKES[mistake](logit(book.pd))))
        for book in (simulate_book(scenario), simulate_reference(scenario))
    )
    reference = reference if has_reference else reference.take(np.zeros(len(reference), bool))
    settings = {"period": "month", "input": Input(pd_scale=Scale(600, 50, 20)), "false_alerts_per_year": 0.2}
    return Run(scenario, loans, reference, **settings).to_maturity()


@pytest.mark.parametrize("has_reference", [True, False])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_flat_book_on_a_wrong_scale_raises_no_alert_on_outcomes(mistake, has_reference):
    assert run(BOOK, mistake, has_reference).alerts(*ON_OUTCOMES) == []


@pytest.mark.parametrize("has_reference", [True, False])
def test_a_rise_in_defaults_is_still_found(has_reference):
    alerts = run(replace(BOOK, drifts=(Drift(300, 3),)), "too low", has_reference).alerts("calibration")
    assert min(alert.day for alert in alerts) > 300
