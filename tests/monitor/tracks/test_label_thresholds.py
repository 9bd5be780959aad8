"""Coverage of each outcome, with one threshold and with a threshold for each label."""

from dataclasses import replace

import numpy as np
import pytest

from coverwatch.simulation.portfolio import Drift, Scenario, simulate_reference
from coverwatch_monitor.engine.reference import Reference
from coverwatch_monitor.engine.serialization import restore, save
from coverwatch_monitor.engine.state import State
from coverwatch_monitor.settings.fingerprint import figure_settings
from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_monitor.times import BEGINNING
from tests.support.books import make_loans
from tests.support.simulations import Run

BOOK = Scenario(days=420, loans_per_year=50_000, regions=2, default_rate=0.04, horizon_days=21, first_default_day=5)
QUICK = {"period": "week", "grace": "0d", "features": ()}


def coverage_by_outcome(run, segment="all", since=0):
    """Return the coverage of defaulters and of good loans, each with its number of loans."""
    rows = [row for row in run.rows("coverage", segment) if run.day(row["cohort_start"]) >= since]
    n, defaults, bad, good = np.array(
        [[row[key] for key in ("n", "defaults", "default_coverage", "good_coverage")] for row in rows]
    ).T
    return [
        (np.nansum(share * size) / size.sum(), size.sum()) for share, size in ((bad, defaults), (good, n - defaults))
    ]


def served(run, segment="all"):
    return [(row["good_threshold"], row["default_threshold"]) for row in run.rows("thresholds", segment)]


@pytest.fixture(scope="module")
def single():
    return Run(BOOK, **QUICK).to_maturity()


@pytest.fixture(scope="module")
def by_label():
    return Run(BOOK, per_label=True, **QUICK).to_maturity()


def test_one_threshold_reaches_its_target_on_a_four_percent_book_without_covering_a_defaulter(single):
    (bad, defaults), (good, repaid) = coverage_by_outcome(single)
    assert bad == 0
    assert good * repaid / (defaults + repaid) == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("segment", ["all", "region=north", "region=east"])
def test_a_threshold_for_each_label_covers_each_outcome(by_label, segment):
    for share, loans in coverage_by_outcome(by_label, segment):
        assert share == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / loans))


def test_the_setting_changes_the_sets_but_not_the_drift_track_or_the_alerts(single, by_label):
    for key in ("alpha_t", "reference_coverage", "aci_coverage"):
        assert [row[key] for row in single.rows("coverage")] == [row[key] for row in by_label.rows("coverage")]
    assert single.alerts() == by_label.alerts()


@pytest.mark.slow
def test_each_label_adapts_when_the_applicants_become_safer():
    scenario = replace(BOOK, days=560, drifts=(Drift(70, 1, utilisation_shift=-1.0),))
    run = Run(scenario, per_label=True, **QUICK).to_maturity()
    for share, loans in coverage_by_outcome(run, since=280):
        # ACI lowers the level while old scores fill the sketch, and errs on the safe side until it has come back.
        assert 0.9 - 3 * np.sqrt(0.09 / loans) < share < 0.95
    late = run.loans.take((run.loans.outcome == 1) & (run.loans.scored_at >= scenario.at(280)))
    assert np.mean(1 - late.pd <= served(run)[0][1]) < 0.8  # as the reference's threshold would have done


def test_the_figures_of_a_cohort_are_those_of_its_sets():
    # Ranks 37 of 40 and 91 of 100: sets hold 0 up to a PD of 0.091, and 1 from a PD of 0.04.
    reference = make_loans([*np.arange(1, 41) / 100, *np.arange(1, 101) / 1000], [1] * 40 + [0] * 100)
    pd, outcome = [0.02, 0.02, 0.05, 0.05, 0.3, 0.3, 0.3, 0.05], [1, 0, 1, 0, 1, 1, 0, -1]
    loans = make_loans(pd, outcome, BOOK.at(0), accepted=np.arange(8) < 7)
    run = Run(BOOK, loans, reference, per_label=True, segments=(), min_reference=140, **QUICK).to_day(40)
    assert served(run)[0] == pytest.approx((0.091, 0.96))
    keys = ("default_coverage", "good_coverage", "issued_coverage", "review_share", "full_share", "set_size")
    assert [run.rows("coverage")[0][key] for key in keys] == pytest.approx([3 / 4, 2 / 3, 5 / 7, 2 / 7, 2 / 7, 9 / 7])
    assert run.rows("estimates")[0]["review_share"] == 3 / 8


@pytest.mark.parametrize(
    ("safe_defaults", "safe_good", "expected"),
    [(29, 500, (0.01, 1)), (30, 500, (0.01, 0.99)), (500, 29, (1, 0.99)), (100, 100, (1, 1))],
    ids=["few defaulters", "just enough", "few good loans", "warming up"],
)
def test_a_label_with_few_reference_loans_is_never_ruled_out(safe_defaults, safe_good, expected):
    counts = [safe_defaults, safe_good, 100, 500]
    pd, outcome, grade = (np.repeat(each, counts) for each in ([0.01, 0.01, 0.2, 0.2], [1, 0, 1, 0], list("AABB")))
    loans = make_loans([0.01], 1, BOOK.at(0), grade=["C"])
    run = Run(BOOK, loans, make_loans(pd, outcome, grade=grade), per_label=True, segments=("grade",), **QUICK)
    run.to_day(40)
    assert (served(run, "grade=A"), served(run, "grade=B")) == ([expected], [(0.2, 0.8)])
    assert (served(run, "grade=C"), run.rows("coverage", "grade=C")[0]["full_share"]) == ([(1, 1)], 1)


def test_a_reference_from_the_ledger_serves_each_label_once_it_has_matured_and_has_enough():
    run = Run(replace(BOOK, days=140, loans_per_year=10_000), per_label=True, segments=(), min_reference=200, **QUICK)
    run.engine.references = [Reference(BEGINNING, learn_until=BOOK.at(10))]
    rows, cohorts = run.to_maturity().rows("thresholds"), run.rows("coverage")
    first = [next(row["valid_from"] for row in rows if row[key] < 1) for key in ("good_threshold", "default_threshold")]
    enough = cohorts[np.searchsorted(np.cumsum([row["defaults"] for row in cohorts]), 30)]["at"]
    assert BOOK.at(10 + 21) == first[0] < first[1] == enough


def test_after_a_rebaseline_the_old_thresholds_serve_until_the_new_reference_is_complete():
    scenario, reference = replace(BOOK, days=140), simulate_reference(BOOK)
    halved = Reference(BOOK.at(59), replace(reference, pd=reference.pd / 2))
    from_file = Run(scenario, later_references=[halved], per_label=True, **QUICK).to_day(59)
    assert served(from_file)[-1][0] == pytest.approx(served(from_file)[0][0] / 2)

    later = Reference(BOOK.at(59), learn_until=BOOK.at(87))
    from_ledger = Run(scenario, later_references=[later], per_label=True, **QUICK).to_maturity()
    assert np.max(served(from_ledger)) < 1
    assert len(from_ledger.engine.state.outcomes) == 1


@pytest.mark.slow
def test_a_restored_state_continues_identically(by_label):
    run = Run(BOOK, per_label=True, **QUICK).to_day(200)
    run.engine.state = restore(save(run.engine.state), State)
    assert save(run.to_maturity().engine.state) == save(by_label.engine.state)


def test_the_setting_is_in_the_fingerprint_only_when_on_and_is_refused_without_pds():
    assert figure_settings(ModelSettings(horizon="1d", per_label=False)) == {"horizon": "1d"}
    assert figure_settings(ModelSettings(horizon="1d", per_label=True))["per_label"]
    for task in ({"task": "interval"}, {"task": "multiclass", "classes": ("a", "b")}):
        with pytest.raises(ValueError, match=r"per_label gives .* leave it out"):
            ModelSettings(horizon="1d", per_label=True, **task)
