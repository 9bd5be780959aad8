"""Monitoring plans, from the settings to the view `plan_status` and the alerts."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

from tests.support.planned_book import CUTOFF, END, PLAN, SCALE, configure, frames, labels_of, load

STATUSES = "SELECT *, to_char(month_start, 'YYYY-MM') AS month FROM plan_status"
BREACHES = "SELECT * FROM alerts WHERE signal = 'plan_limit' ORDER BY fired_at, variable, segment"


@pytest.fixture(scope="module")
def judged(new_module_project):
    project = configure(new_module_project())
    load(project)
    return project


def book_at_the_end():
    book = frames()[1]
    labels = labels_of(book)
    final = labels[labels.observed_at <= END].sort_values("observed_at").groupby("id").default.last()
    return book.assign(month=book.scored_at.dt.tz_localize(None).dt.to_period("M"), default=book.id.map(final))


def gini(loans):
    return 2 * roc_auc_score(loans.default, loans.pd) - 1


def psi(reference, current):
    edges = np.quantile(reference, np.arange(1, 10) / 10, method="inverted_cdf")
    before, now = (np.bincount(np.searchsorted(edges, values), minlength=10) + 0.5 for values in (reference, current))
    before, now = before / before.sum(), now / now.sum()
    return ((now - before) * np.log(now / before)).sum()


def in_pandas(measure, reference, book, month, served):
    """Return a measure's value at a month's end, from the events alone. Coverage also needs the served thresholds."""
    scored, matured = book[book.month == month], book[book.accepted & book.month.between(month - 13, month - 2)]
    if measure == "gini_fall":
        return 1 - gini(matured) / gini(reference[reference.accepted])
    if measure == "actual_over_expected":
        return matured.default.sum() / matured.pd.sum()
    if measure == "coverage":
        # The isles are too small for a threshold of their own.
        loans = matured.assign(segment=("region=" + matured.region).replace("region=isles", "all"))
        loans = pd.merge_asof(loans.sort_values("scored_at"), served, on="scored_at", by="segment")
        return ((loans.default - loans.pd).abs() <= loans.threshold + 1e-12).mean()
    if measure == "impact_ratio":
        rates = book[book.month.between(month - 2, month)].groupby("gender").accepted.mean()
        return rates.min() / rates.max()
    shares = {"override_rate": scored.reason != "No", "missing_share": scored.income.isna()}
    return psi(reference.pd, scored.pd) if measure == "psi" else shares[measure].mean()


@pytest.mark.parametrize("measure", PLAN)
def test_statuses_equal_a_calculation_in_pandas(judged, measure):
    reference, book, limit = frames()[0], book_at_the_end(), PLAN[measure]
    rows = judged.rows(f"{STATUSES} WHERE measure = %s AND segment <> 'region=isles' AND value IS NOT NULL", measure)
    served = judged.rows("SELECT valid_from AS scored_at, segment, threshold FROM thresholds ORDER BY 1")
    served = pd.DataFrame(served).astype({"scored_at": book.scored_at.dtype})
    for row in rows:
        own = (
            frame[("region=" + frame.region == row["segment"]) | (row["segment"] == "all")]
            for frame in (reference, book)
        )
        value = in_pandas(measure, *own, pd.Period(row["month"]), served)
        assert row["value"] == pytest.approx(value, abs=2e-3 if measure in ("psi", "coverage") else 1e-9), row
        past = [(row["value"] - limit[name]) * (limit["red"] - limit["amber"]) > 0 for name in ("amber", "red")]
        assert row["status"] == ["green", "amber", "red"][sum(past)]
        assert row["could_be_noise"] == (row["low"] <= limit["amber"] < row["high"])
    assert len(rows) >= 20
    assert {"green", "amber" if measure in ("gini_fall", "coverage") else "red"} <= {row["status"] for row in rows}


def test_too_few_loans_give_unknown_with_the_reason(judged):
    rows = judged.rows(
        f"{STATUSES} WHERE segment = 'region=isles' OR (month_start < '2021-03-01' AND measure = 'coverage')"
    )
    assert {(row["status"], row["value"]) for row in rows} == {("unknown", None)}
    assert {row["null_reason"] for row in rows} == {
        "under 100 loans",
        "no labelled loans have matured in the last year",
    }


def test_a_clear_red_needs_a_person_and_joins_the_incident_of_its_cause(judged):
    partners = {}
    for alert in judged.rows(BREACHES):
        query = f"{STATUSES} WHERE (segment, measure, month_start + interval '1 month') = (%s, %s, %s)"
        (status,) = judged.rows(query, alert["segment"], alert["variable"], alert["fired_at"])
        assert (status["status"], status["could_be_noise"], alert["severity"]) == ("red", False, "warning")
        query = "SELECT array_agg(DISTINCT signal) FROM alerts WHERE incident_id = %s"
        partners.setdefault(alert["variable"], set()).update(judged.value(query, alert["incident_id"]))
    assert "calibration" in partners["actual_over_expected"]
    assert "data_quality" in partners["missing_share"]
    assert "psi" in partners["psi"]
    assert "fairness" in partners["impact_ratio"]
    assert not partners["override_rate"] & {"early_defaults", "data_quality"}
    assert judged.value(f"SELECT resolution FROM ({BREACHES}) a WHERE variable = 'missing_share'") == "recovered"


def test_verify_judges_the_plan_again(judged):
    assert "all match" in judged.run("verify")
    flip = "UPDATE coverwatch.plan_status SET value = -value WHERE month_start = '2022-01-01' RETURNING 1"
    judged.rows(flip)
    outcome = judged.attempt("verify")
    judged.rows(flip)
    assert (outcome.status, "plan_status" in outcome.out) == (1, True)


def test_overrides_are_counted_on_each_side_with_their_outcomes(judged):
    book = book_at_the_end()
    book = book.assign(
        side=np.where(book.pd >= CUTOFF, "above", "below"), matured=book.accepted & (book.month <= "2022-10")
    )
    query = """
        SELECT side, coalesce(reason, 'No') AS reason, sum(applicants)::int AS applicants, sum(n)::int AS n,
            sum(defaults)::int AS defaults
        FROM overrides WHERE segment = 'all' GROUP BY 1, 2
    """
    assert {(row.pop("side"), row.pop("reason")): row for row in judged.rows(query)} == {
        key: {"applicants": len(own), "n": own.matured.sum(), "defaults": own.default[own.matured].sum()}
        for key, own in book.groupby(["side", "reason"])
    }


def test_the_ecbs_tests_take_the_initial_auc_as_fixed_and_the_whole_rating_scale(judged):
    (row,) = judged.rows("SELECT * FROM backtests WHERE (segment, span, month_start) = ('all', 'year', '2022-06-01')")
    error = (row["auc_high"] - row["auc"]) / norm.ppf(0.975)
    assert row["ecb_auc_p"] == pytest.approx(norm.sf((row["reference_auc"] - row["auc"]) / error), rel=1e-4)
    reference, book, grades = frames()[0], book_at_the_end(), len(SCALE)
    then, now = (
        np.sqrt(
            grades * ((loans.grade.value_counts(normalize=True).reindex(SCALE, fill_value=0) - 1 / grades) ** 2).sum()
        )
        for loans in (reference[reference.accepted], book[book.accepted & book.month.between("2021-07", "2022-06")])
    )
    assert row["herfindahl_index"] == pytest.approx(1 + np.log((now**2 + 1) / grades) / np.log(grades))
    assert row["concentration_p"] == pytest.approx(
        norm.sf(np.sqrt(grades - 1) * (now - then) / now / np.sqrt(0.5 + now**2))
    )


def test_a_changed_plan_restates_nothing_and_past_months_keep_their_limits(project):
    load(configure(project, {"psi": PLAN["psi"]}), "2021-04-15")
    limits = f"SELECT array_agg(amber ORDER BY month) FROM ({STATUSES}) s WHERE (measure, segment) = ('psi', 'all')"
    stricter, figures = {"psi": {"amber": 0.001, "red": 0.002}}, project.figures()
    configure(project, stricter).replay(as_of="2021-04-15")
    assert (project.figures(), project.value("SELECT count(*) FROM restatements")) == (figures, 0)
    load(project, "2021-06-01")
    assert project.value(limits) == [0.1, 0.1, 0.1, 0.001, 0.001]
    configure(project, stricter | {"valid_from": "2021-02-10"}).replay(as_of="2021-06-01")
    assert project.value(limits) == [0.1, 0.001, 0.001, 0.001, 0.001]
    assert "all match" in project.run("verify")


def test_mistakes_in_a_plan_are_named_and_stop_nothing_else(project):
    counted = "SELECT count(*) FROM loans WHERE model = :model AND scored_at >= :month_start AND scored_at < :month_end"
    limit = {"amber": 100, "red": 200}
    plan = {
        "psi": PLAN["psi"],
        "coverage": {"amber": 0.85, "red": 0.88},
        "gini_fal": PLAN["gini_fall"],
        "override_rate": {"amber": 5, "red": 10},
        "volume": limit | {"query": f"{counted} AND id LIKE '2-%' AND ':model'::text <> ''"},
        "broken": limit | {"query": "SELECT nothing FROM loans"},
        "slow": limit | {"query": "SELECT 1 FROM pg_sleep(30)", "time_limit": "1s"},
        "writes": limit | {"query": "DELETE FROM coverwatch.scores RETURNING 1"},
        "many": limit | {"query": "VALUES (1), (2)"},
    }
    said = load(configure(project, plan), "2021-03-01").err
    for words in ("coverage is ignored: a lower value is worse", "did you mean 'gini_fall'", "write 10% as 0.10"):
        assert words in said
    rows = {
        row["measure"]: row for row in project.rows(f"{STATUSES} WHERE (segment, month_start) = ('all', '2021-02-01')")
    }
    assert (rows["psi"]["status"], rows["volume"]["status"]) == ("green", "red")
    assert rows["volume"]["value"] == (book_at_the_end().month == "2021-02").sum()
    reasons = {"broken": '"nothing" does not exist', "slow": "over 1 s", "writes": "that reads", "many": "one number"}
    assert rows.keys() == {"psi", "volume", *reasons}
    assert all(words in rows[name]["null_reason"] for name, words in reasons.items())

    # A typo in a limit that has raised an alert must not end it. Accepting does, and it stays ended.
    (alert,) = project.rows(BREACHES)
    configure(project, {"volume": plan["volume"] | {"red": "high"}})
    checked = project.attempt("check")
    assert (checked.status, "FAILED   plans.retail.volume is ignored" in checked.out) == (1, True)
    load(project, "2021-04-01")
    assert project.value(f"SELECT state FROM ({BREACHES}) a") == "firing"
    project.run("accept", "--incident", alert["incident_id"], "--reason", "The book has grown")
    load(project, "2021-06-01")
    assert [row["resolution"] for row in project.rows(BREACHES)] == ["accepted"]
