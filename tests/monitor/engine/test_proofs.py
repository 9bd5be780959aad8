"""Proposing a recalibration, proving a fix, and what an adjustment's owner hears."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import expit, logit

from coverwatch.simulation.portfolio import Drift, Scenario
from coverwatch_monitor.data.adjustment import Recalibration
from coverwatch_monitor.engine.engine import Engine
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.stats.equivalence import actual_over_expected, is_small
from coverwatch_monitor.stats.recalibration import cutoffs, recalibration
from coverwatch_monitor.times import NEVER
from tests.support.outcome_failures import in_region, new_loans, raised, struck_run
from tests.support.remedies import adjust, on_outcomes_since, proposed_ratio, to_incident, with_new_version
from tests.support.simulations import Run

BOOK = Scenario(
    seed=5, days=560, loans_per_year=40_000, regions=2, default_rate=0.06, horizon_days=120, first_default_day=20
)
ONSET, NORTH = 70, "region=north"
SETTINGS = {"period": "week", "features": (), "version": "version", "false_alerts_per_year": 0.2}


def alerted(strike, feed=lambda loans: loans):
    run = struck_run(BOOK, strike, ONSET, feed=lambda loans: with_new_version(feed(loans), NEVER, 1), **SETTINGS)
    return run, to_incident(run, ONSET, 400)


@cache
def doubled():
    return alerted(new_loans(2))


def with_adjustment(odds_ratio, **more):
    run, _ = doubled()
    return adjust(run.fork(run.loans), odds_ratio, **more)


def resolutions(run, incident):
    return [one.resolution for one in on_outcomes_since(run.to_day(BOOK.days), incident)]


def heard(run):
    return [(one.title, one.resolution) for one in run.incidents() if one.episodes[0].key[0] == "adjustment"]


def test_few_defaults_prove_nothing_even_if_they_are_just_as_expected():
    assert not is_small(actual_over_expected(30, 30, 0))
    assert is_small(actual_over_expected(300, 300, 0))
    assert not is_small(actual_over_expected(30_000, 30_000, 0.15**2))


def test_a_recalibration_has_a_slope_only_if_the_reference_clearly_needs_one():
    pd = expit(np.random.default_rng(1).normal(-3.3, 1, 5000))
    doubled = expit(logit(pd) + np.log(2))
    line = recalibration(pd, pd, doubled.mean() / pd.mean())
    assert (line.odds_ratio, line.slope) == (pytest.approx(2), 1)
    assert recalibration(pd, expit(0.9 * logit(pd)), 1).slope == 1
    flatter = expit(0.6 * logit(pd) - 1)
    assert recalibration(pd, flatter, 1).of(pd) == pytest.approx(flatter, rel=1e-3)
    assert Recalibration(3, 0.5, 0.1).of(np.array([0, 0.1, 1])) == pytest.approx([0, 0.25, 1])


def test_a_cutoff_never_parts_a_grade():
    pd = np.repeat([0.01, 0.05, 0.2], [60, 30, 10])
    rows, restoring = cutoffs(pd, 2 * pd, np.full(100, 10.0), pd.mean() + 0.006)
    assert [(row.pd, row.loans) for row in rows] == [(0.2, 100), (0.05, 90), (0.01, 60)]
    assert restoring == pytest.approx((0.05, 90, 4.2, 42))


@pytest.mark.slow
def test_the_right_adjustment_is_proved_about_when_that_was_promised_and_the_own_pds_are_still_watched():
    run, incident = doubled()
    low, _, high = proposed_ratio(run, incident)
    assert 1.2 < low < 2 < high < 5
    fixed = with_adjustment(2)
    assert resolutions(fixed, incident) == ["fixed"]
    proofs, plain = fixed.rows("proofs"), run.fork(run.loans).to_day(BOOK.days)
    proved = next(row for row in proofs if row["verdict"] == "fixed")
    assert abs(run.day(proved["at"]) - run.day(proofs[3]["enough_at"])) < 45
    assert proved["at"] == on_outcomes_since(fixed, incident)[0].resolved_at
    own = (run.loans.scored_at >= proved["since"]) & (run.loans.reported_at < proved["at"])
    assert proved["defaults"] == own.sum()
    assert heard(fixed) == []
    assert [row["alpha_t"] for row in fixed.rows("coverage")] == [row["alpha_t"] for row in plain.rows("coverage")]


@pytest.mark.slow
@pytest.mark.parametrize(("odds_ratio", "words"), [(4 / 3, "falls short"), (3.5, "is too high")])
def test_a_wrong_adjustment_fixes_nothing_and_its_owner_hears(odds_ratio, words):
    run = with_adjustment(odds_ratio)
    assert resolutions(run, doubled()[1]) == [None]
    ((title, resolution),) = heard(run)
    assert (title.partition(":")[0], resolution) == (f"Risk's adjustment 1 {words}", None)


@pytest.mark.slow
@pytest.mark.parametrize(("odds_ratio", "resolution"), [(2, "fixed"), (4 / 3, None)])
def test_a_new_version_is_proved_in_the_same_way(odds_ratio, resolution):
    run, incident = doubled()
    fork = run.fork(with_new_version(run.loans, run.engine.position, odds_ratio))
    assert resolutions(fork, incident) == [resolution]
    assert fork.rows("proofs")[-1]["fix"] == "version"


@pytest.mark.slow
def test_an_adjustment_that_is_right_on_average_does_not_fix_one_region():
    run, incident = alerted(new_loans(3, in_region(0)))
    assert on_outcomes_since(run.to_day(250), incident)[0].segment == NORTH
    everywhere, there = adjust(run.fork(run.loans), 1.9), adjust(run.fork(run.loans), 3, NORTH)
    assert (resolutions(everywhere, incident), resolutions(there, incident)) == ([None], ["fixed"])


@pytest.mark.slow
def test_a_further_rise_is_a_new_incident_that_the_old_proof_does_not_end():
    def twice(scenario, loans, onset, outcomes):
        return new_loans(2)(scenario, loans, 380, raised(scenario, outcomes, 2, onset))

    run, incident = alerted(twice)
    assert resolutions(adjust(run, 2), incident) == ["fixed", None]
    assert "falls short" in heard(run)[0][0]


@pytest.mark.slow
def test_the_owner_hears_when_it_is_no_longer_needed():
    run, _ = alerted(new_loans(2, days=250))
    assert heard(adjust(run, 2).to_day(BOOK.days)) == [("Risk's adjustment 1 is no longer needed", None)]


@pytest.mark.slow
def test_the_owner_hears_a_month_before_it_expires_and_a_renewal_goes_on_with_the_proof():
    run = with_adjustment(2, days=56)
    start = run.day(run.engine.position)
    assert heard(run.to_day(start + 14)) == []
    ((title, resolution),) = heard(run.to_day(start + 28))
    assert (title.startswith("Risk's adjustment 1 needs renewing by"), resolution) == (True, None)
    lapsed, renewed = run.fork(run.loans), adjust(run, 2, start=start + 56)
    assert (resolutions(lapsed, doubled()[1]), heard(lapsed)[0][1]) == ([None], None)
    assert (resolutions(renewed, doubled()[1]), heard(renewed)[0][1]) == (["fixed"], "superseded")
    assert run.day(renewed.rows("proofs")[-1]["since"]) < start + 7

    # Recomputed with all that was decided later, and through saved states, the past is the same.
    again = Run(BOOK, run.loans, run.engine.references[0].loans, **SETTINGS)
    for day in range(40, BOOK.days + 1, 40):
        engine, decided = again.engine, ((), run.engine.adjustments)
        again.engine = Engine(
            run.settings, engine.references, restore(save(engine.state), State), engine.position, *decided
        )
        again.to_day(day)
    assert (again.episodes(), again.rows("proofs")) == (run.episodes(), run.rows("proofs"))


@pytest.mark.slow
def test_undated_defaults_prove_a_fix_once_its_loans_have_matured():
    run, incident = alerted(new_loans(2), lambda loans: replace(loans, reported_at=np.full(len(loans), NEVER)))
    start = run.day(run.engine.position)
    assert resolutions(adjust(run, 2), incident) == ["fixed"]
    assert run.day(on_outcomes_since(run, incident)[0].resolved_at) > start + run.wait_days


@pytest.mark.slow
@pytest.mark.parametrize("drift", [Drift(ONSET, 2), Drift(ONSET, 1, utilisation_shift=0.7), Drift(ONSET, 1)])
def test_thresholds_that_follow_the_applicants_keep_their_coverage_and_hide_nothing_from_alpha_t(drift):
    scenario = replace(BOOK, days=ONSET + 150, default_rate=0.04, drifts=(drift,))
    runs = [
        Run(scenario, period="week", features=(), thresholds_follow=follow).to_maturity().rows("coverage")
        for follow in ("outcomes", "applicants")
    ]
    late = [[row for row in rows if row["cohort_start"] > scenario.at(ONSET + 70)] for rows in runs]
    by_outcomes, by_applicants = (np.mean([row["issued_coverage"] for row in rows]) for rows in late)
    # 8,000 loans give a standard error of 0.0035.
    assert by_applicants == pytest.approx(0.9, abs=0.012)
    assert (by_outcomes < 0.885) == (drift != Drift(ONSET, 1))
    assert [row["alpha_t"] for row in runs[0]] == [row["alpha_t"] for row in runs[1]]
