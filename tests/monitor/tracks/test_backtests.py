"""The backtest and estimate views beside scipy and scikit-learn."""

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from coverwatch_monitor.stats.calibration_curve import KNOTS, corrected, fit_curve
from coverwatch_monitor.stats.grade_tests import jeffreys
from tests.support.books import label, on, score
from tests.support.datasets.simulated import card_holders, instalment_loans
from tests.support.project import FIGURE_VIEWS


@pytest.fixture(scope="module")
def replayed(new_module_project):
    book = instalment_loans(3000)
    project = book.configure(new_module_project(), cutoff=0.06)
    project.replay(book.scores, book.labels, "2013-03-01")
    return project


def loans_of(project, first, end, term=None):
    query = "SELECT pd, outcome, fields FROM loans WHERE scored_at >= %s AND scored_at < %s"
    rows = [row for row in project.rows(query, first, end) if term in (None, row["fields"].get("term"))]
    return (
        np.array(column)
        for column in zip(*((r["pd"], r["outcome"], r["fields"].get("grade")) for r in rows), strict=True)
    )


@pytest.mark.parametrize(("pd", "loans", "defaults", "p"), [(0.10, 401, 36, 0.748739), (0.15, 489, 73, 0.511781)])
def test_the_jeffreys_test_vectors(pd, loans, defaults, p):
    assert jeffreys(*np.array([[loans], [defaults], [pd]]))[0] == pytest.approx(p, abs=5e-7)


@pytest.mark.parametrize(("span", "first", "term"), [("month", "2011-06-01", None), ("year", "2010-07-01", 36)])
def test_backtests(replayed, span, first, term):
    pd, outcome, grade = loans_of(replayed, first, "2011-07-01", term)
    where = "WHERE (segment, span, month_start) = (%s, %s, '2011-06-01')"
    key = ("all" if term is None else f"term={term}", span)
    (found,) = replayed.rows(f"SELECT * FROM backtests {where}", *key)
    by_grade = {
        name: ((grade == name).sum(), outcome[grade == name].sum(), pd[grade == name].mean()) for name in set(grade)
    }
    statistic = sum((d - n * p) ** 2 / (n * p * (1 - p)) for n, d, p in by_grade.values())
    auc = metrics.roc_auc_score(outcome, pd)
    expected = {
        "n": len(pd),
        "mean_pd": pd.mean(),
        "default_rate": outcome.mean(),
        "jeffreys_p": stats.beta.cdf(pd.mean(), outcome.sum() + 0.5, (1 - outcome).sum() + 0.5),
        "binomial_p": stats.binomtest(outcome.sum(), len(pd), pd.mean(), "greater").pvalue,
        "hosmer_lemeshow": statistic,
        "hosmer_lemeshow_p": stats.chi2.sf(statistic, len(by_grade)),
        "auc": auc,
        "gini": 2 * auc - 1,
        "ks": stats.ks_2samp(pd[outcome == 1], pd[outcome == 0]).statistic,
        "brier": metrics.brier_score_loss(outcome, pd),
        "accuracy": metrics.accuracy_score(outcome, pd >= 0.06),
        "f1": metrics.f1_score(outcome, pd >= 0.06),
        "herfindahl": sum((n / len(pd)) ** 2 for n, _, _ in by_grade.values()),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)
    assert found["auc_low"] < auc < found["auc_high"]
    assert (found["auc_p"] < 0.5) == (auc < found["reference_auc"])

    for row in replayed.rows(f"SELECT * FROM grade_backtests {where}", *key):
        n, d, p = by_grade.pop(row["grade"])
        tests = stats.beta.cdf(p, d + 0.5, n - d + 0.5), stats.binom.sf(d - 1, n, p)
        assert (row["n"], row["defaults"], row["jeffreys_p"], row["binomial_p"]) == pytest.approx((n, d, *tests))
    assert not by_grade
    points = replayed.rows(f"SELECT * FROM reliability {where} ORDER BY decile", *key)
    assert sum(point["n"] * point["isotonic_rate"] for point in points) == pytest.approx(outcome.sum())


@pytest.mark.slow
def test_many_distinct_pds_in_a_month_cost_the_auc_little(project):
    random = np.random.default_rng(0)
    pd = random.beta(1, 20, 12_000)
    outcome = (random.random(len(pd)) < pd).astype(int)
    scores, labels = [score(n, pd=p) for n, p in enumerate(pd)], [label(n, y) for n, y in enumerate(outcome.tolist())]
    project.configure(horizon="1d", grace="0d").replay(scores, labels, on(40))
    assert project.value("SELECT auc FROM backtests") == pytest.approx(metrics.roc_auc_score(outcome, pd), abs=1e-4)


def test_estimates_come_before_the_labels_and_stand_beside_the_realised_values_after(project):
    book = card_holders()
    book.configure(project, period="month").replay(book.scores, as_of="2021-02-01")
    (early,) = project.rows("SELECT * FROM estimates WHERE segment = 'all'")
    assert (early["auc"], early["null_reason"]) == (None, "not matured yet")

    project.replay(labels=book.labels, as_of="2021-03-03")
    found = project.rows("SELECT * FROM estimates WHERE segment = 'all' ORDER BY period_start")[0]
    issued = """
        SELECT pd, outcome, threshold FROM loans, LATERAL (
            SELECT threshold FROM thresholds
            WHERE segment = 'education=' || (fields ->> 'education') AND valid_from <= scored_at
            ORDER BY valid_from DESC LIMIT 1
        ) in_force
        WHERE scored_at >= '2021-01-01' AND scored_at < '2021-02-01'
    """
    pd, outcome, threshold = np.array([list(row.values()) for row in project.rows(issued)]).T
    reference = np.array([list(row.values()) for row in project.rows("SELECT pd, outcome FROM reference_loans")]).T
    chance = corrected(pd, fit_curve(*reference, np.zeros(len(KNOTS)))[None], np.zeros(len(pd), int))
    both, weights = np.repeat([1, 0], len(pd)), np.concatenate([chance, 1 - chance])
    assert found["expected_auc"] == early["expected_auc"]
    assert found["expected_auc"] == pytest.approx(
        metrics.roc_auc_score(both, np.tile(pd, 2), sample_weight=weights), abs=1e-3
    )
    expected = {
        "mean_pd": pd.mean(),
        "expected_default_rate": chance.mean(),
        "expected_brier": np.average((both - np.tile(pd, 2)) ** 2, weights=weights),
        "expected_coverage": np.average(np.abs(both - np.tile(pd, 2)) <= np.tile(threshold, 2), weights=weights),
        "default_rate": outcome.mean(),
        "auc": metrics.roc_auc_score(outcome, pd),
        "brier": metrics.brier_score_loss(outcome, pd),
        "coverage": np.mean(np.abs(outcome - pd) <= threshold),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_thin_windows_give_null_with_a_reason_and_never_nan(project):
    cases = {
        "one loan": [(0.1, 1)],
        "no defaults": [(0.1, 0)] * 3,
        "only defaults": [(0, 1), (1, 1)],
        "no labelled loans": [(0.1, None)],
    }
    loans = [(f"{case}{n}", case, pd, y) for case, rows in cases.items() for n, (pd, y) in enumerate(rows)]
    scores = [score(loan, pd=pd, case=case, x=None) for loan, case, pd, _ in loans]
    labels = [label(loan, y) for loan, _, _, y in loans if y is not None]
    project.configure(
        horizon="1d",
        grace="0d",
        segments=["case"],
        features=["x"],
        protected=["case"],
        min_reference=1,
        min_labelled=0.5,
    )
    project.replay([*scores, score("later", 1, case="one loan", accepted=False)], labels, on(40))
    rows = project.rows("SELECT * FROM backtests WHERE span = 'month' AND segment <> 'all'")
    assert {row["segment"]: (row["auc"], row["null_reason"]) for row in rows} == {f"case={c}": (None, c) for c in cases}
    optional = ("adverse_impact_ratio", "herfindahl_index", "initial_herfindahl_index", "concentration_p")
    for view in ("backtests", "estimates", "stability", "fairness"):
        for row in project.rows(f"TABLE {view}"):
            figures = [value for name, value in row.items() if name not in ("null_reason", *optional)]
            assert (None in figures) == (row["null_reason"] is not None), (view, row)
    everything = str(project.figures((*FIGURE_VIEWS, "segment_status", "alerts")))
    assert "NaN" not in everything
    assert "Infinity" not in everything
