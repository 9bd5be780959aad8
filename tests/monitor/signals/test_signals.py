"""What is particular to single signals."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_book, simulate_reference
from coverwatch_monitor.data.loans import encode_column
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.settings.model import Limits
from coverwatch_monitor.signals.alpha_t import chance_band
from coverwatch_monitor.signals.registry import SPECS
from coverwatch_monitor.stats.calibration_offset import CENTRE, calibration_offsets
from coverwatch_monitor.times import BEGINNING, DAY, NEVER
from tests.support.simulations import Run, settings_for

BOOK = Scenario(seed=2, days=400, loans_per_year=40_000, regions=2, horizon_days=180, first_default_day=30)
STRICT = {"period": "week", "false_alerts_per_year": 0.05}


def test_the_signals_share_out_one_budget():
    assert sum(spec.share for spec in SPECS.values()) <= 1 + 1e-9
    assert sum(spec.share_without_pd or spec.share for spec in SPECS.values() if not spec.needs_pd) <= 1 + 1e-9


@pytest.mark.parametrize("reference_size", [500, 50_000])
def test_a_healthy_level_leaves_its_band_no_more_often_than_allowed(reference_size):
    random, paths, chance = np.random.default_rng(0), 60_000, 0.001
    # The share of future scores past the reference's k-th largest is beta distributed.
    bias = random.beta(0.1 * reference_size, 0.9 * reference_size, paths) / 0.1
    level = np.full(paths, 0.1)
    for _ in range(800):
        level += 0.005 * (0.1 - (random.random(paths) <= level * bias))
    settings = settings_for(BOOK, normal_variation=0)
    low, high = chance_band(settings, np.array([reference_size]), np.array([chance]))
    allowed = paths * chance + 3 * np.sqrt(paths * chance)
    assert 0 < (level < low).sum() <= allowed
    assert paths * chance / 10 < (level > high).sum() <= allowed


def test_limits_can_be_pinned_for_the_model_and_for_a_segment():
    pins = {"alpha_band": (0.02, 0.3), "psi_limit": 0.1, "limits": {"region=north": Limits((0.09, 0.11), 0.001)}}
    run = Run(BOOK, **STRICT, **pins).to_day(300)
    for segment, band, psi_limit in (("region=east", (0.02, 0.3), 0.1), ("region=north", (0.09, 0.11), 0.001)):
        assert {(row["band_low"], row["band_high"]) for row in run.rows("coverage", segment)} == {band}
        assert {limit for row in run.rows("stability", segment) for limit in row["psi_limit"]} == {psi_limit}
    assert {(alert.signal, alert.segment) for alert in run.alerts()} == {
        ("alpha_t", "region=north"),
        ("psi", "region=north"),
    }


def test_a_shift_in_applicants_is_not_blamed_on_the_outcomes():
    run = Run(replace(BOOK, drifts=(Drift(60, 1, utilisation_shift=1),)), **STRICT).to_maturity()
    assert {(alert.signal, alert.cause) for alert in run.alerts()} == {("psi", "population"), ("alpha_t", "population")}


def test_a_fall_in_defaults_is_shown_but_raises_no_alert():
    run = Run(replace(BOOK, drifts=(Drift(60, 0.5),)), **STRICT).to_maturity()
    assert run.alerts("calibration", "early_defaults") == []
    assert run.rows("calibration_cusums")[-1]["fall"] >= 1


def test_a_standing_gap_is_reported_with_the_reference_and_is_no_drift():
    run = Run(replace(BOOK, pd_factors=(0.5, 1.5)), **STRICT).to_maturity()
    assert run.alerts() == []
    for region, factor in (("north", 0.5), ("east", 1.5)):
        (baseline,) = run.rows("baselines", f"region={region}")
        assert baseline["odds_ratio"] == pytest.approx(factor, rel=3 / np.sqrt(baseline["defaults"]))
        assert baseline["odds_low"] < baseline["odds_ratio"] < baseline["odds_high"]


@pytest.mark.slow
def test_defaults_reported_once_a_month_are_no_surge():
    loans = simulate_book(BOOK)
    month = loans.reported_at.astype("datetime64[us]").astype("datetime64[M]")
    batched = np.minimum((month + 1).astype("datetime64[us]").astype(np.int64), NEVER)
    run = Run(BOOK, replace(loans, reported_at=batched), false_alerts_per_year=0.05, features=()).to_day(400)
    assert len(run.rows("early_cusums")) == 12
    assert run.alerts("early_defaults") == []


def test_early_defaults_expects_what_a_healthy_book_reports():
    run = Run(replace(BOOK, monthly_variation=0, yearly_growth=3), **STRICT).to_maturity()
    looks = run.rows("early_cusums")
    reported, expected = (sum(row[name][0] for row in looks) for name in ("defaults", "expected_defaults"))
    # What is expected carries a margin of a few percent for the curve of ages.
    assert expected * 0.93 - 3 * np.sqrt(expected) < reported < expected + 3 * np.sqrt(expected)


def test_early_defaults_is_off_and_says_why_when_labels_come_at_the_horizon():
    late = replace(BOOK, first_default_day=180, drifts=(Drift(0, 3),))
    run = Run(late, **STRICT).to_maturity()
    assert [row["off_because"] for row in run.rows("signal_states")] == ["defaults are reported only at the horizon"]
    assert run.alerts("early_defaults") == []
    assert run.alerts("calibration")


def test_early_defaults_learns_the_timing_from_matured_loans_if_the_reference_lacks_it():
    reference = simulate_reference(BOOK)
    undated = replace(reference, reported_at=np.full(len(reference), NEVER))
    run = Run(replace(BOOK, drifts=(Drift(250, 3),)), reference=undated, **STRICT).to_day(400)
    off, on = run.rows("signal_states")
    assert ("fewer than 20 defaults" in off["off_because"], on["off_because"]) == (True, "")
    assert on["at"] < BOOK.at(0) + (run.wait_days + 30) * DAY
    assert [alert.day > 280 for alert in run.alerts("early_defaults", segment="all")] == [True]


def test_a_segment_made_from_the_outcome_raises_no_alert_and_has_no_odds():
    def marked(loans, pd_factor=1.0):
        collected = (loans.outcome == 1) & (loans.draw < 0.8)
        state = np.where(collected, "collected", np.where((loans.outcome == 0) & (loans.draw < 0.1), "repaid", "open"))
        fields = loans.fields | {"state": encode_column(state.tolist(), loans.texts)}
        return replace(loans, fields=fields, pd=np.where(collected, pd_factor, 1) * loans.pd)

    loans, reference = marked(simulate_book(BOOK), 0.7), marked(simulate_reference(BOOK))
    run = Run(BOOK, loans, reference, segments=("state",), **STRICT).to_maturity()
    assert [alert for alert in run.alerts(segment="state=collected") if alert.cause == "outcomes"] == []
    (collected,), (repaid,) = (run.rows("baselines", f"state={state}") for state in ("collected", "repaid"))
    assert (collected["n"], repaid["odds_ratio"]) == (collected["defaults"], 0)
    assert np.isnan([collected["odds_ratio"], collected["odds_high"]]).all()
    assert (run.rows("projections", "state=collected"), run.alerts("weak_spot")) == ([], [])


def test_standing_odds_are_measured_however_far_off_the_pds_are():
    pd, outcome = np.full(4000, 1e-4), np.tile([1.0, 0], 2000)
    assert calibration_offsets(pd, outcome, 0, 1, np.ones(3))[CENTRE] == pytest.approx(9999)


@pytest.mark.parametrize("declared", [False, True])
def test_early_defaults_says_that_it_is_off_for_undated_labels_even_after_the_last_applicant(declared):
    short = replace(BOOK, days=60)
    loans = simulate_book(short)
    run = Run(short, replace(loans, reported_at=np.full(len(loans), NEVER)), **STRICT)
    if not declared:
        run.engine.references = [Reference(BEGINNING, learn_until=short.at(28))]
    first, *_, last = (row["off_because"] for row in run.to_maturity().rows("signal_states"))
    assert first == ("" if declared else "the reference's loans have not matured yet")
    assert last.startswith("the labels are undated")


def test_a_book_in_which_every_loan_defaults_as_in_its_reference_is_silent():
    short = replace(BOOK, days=100)
    loans, reference = (one.take(one.outcome == 1) for one in (simulate_book(short), simulate_reference(short)))
    assert Run(short, loans, reference, **STRICT).to_maturity().alerts("calibration", "early_defaults") == []
