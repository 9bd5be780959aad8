"""`explore`, and its backtest."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import coverwatch
from coverwatch.analysis.explore.backtest import STRATEGIES
from coverwatch.analysis.explore.synthetic import simulate_like
from coverwatch.analysis.explore.uncertainty import margin_scores
from tests.support.books import on, score

WINDOW = ("--from", on(1), "--to", on(3))


@pytest.fixture
def lender(project):
    random = np.random.default_rng(0)
    reference = [{"pd": pd, "default": int(random.random() < pd), "amount": 1} for pd in random.random(2000)]
    scores = [score(f"L{n}", n % 4, (n + 0.3) / 200, accepted=n % 5 == 0, amount=100 + n) for n in range(200)]
    project.configure(horizon="1d", features=["amount"], reference=project.write("reference", reference)).replay(scores)
    declined = [event for event in scores if not event["accepted"] and on(1) <= event["scored_at"] < on(3)]
    return project, [abs(row["default"] - row["pd"]) for row in reference], declined


def listed(project, *more):
    return list(csv.DictReader(io.StringIO(project.run("explore", "--model", "m", *WINDOW, *more, "--format", "csv"))))


@pytest.mark.slow
def test_the_least_certain_of_the_windows_declined_applicants_are_listed_and_nothing_else_changes(lender):
    project, scores, declined = lender

    def smaller_p(event):
        return min((sum(s >= abs(label - event["pd"]) for s in scores) + 1) / 2001 for label in (0, 1))

    before, expected = (
        (project.figures(), project.rows("TABLE loans")),
        sorted(declined, key=smaller_p, reverse=True)[:7],
    )
    rows = listed(project, "--budget", 7)
    assert [(row["id"], float(row["uncertainty"])) for row in rows] == [
        (event["id"], pytest.approx(smaller_p(event))) for event in expected
    ]
    assert [row["id"] for row in project.rows("TABLE exploration ORDER BY rank")] == [row["id"] for row in rows]
    assert (project.figures(), project.rows("TABLE loans")) == before
    assert len(listed(project, "--budget", 1000)) == len(declined) == project.value("SELECT count(*) FROM exploration")
    project.run("erase", rows[0]["id"])
    assert project.value("SELECT count(*) FROM exploration") == len(declined) - 1


def test_costs_move_the_doubt_to_the_cut_off_and_a_budget_in_loss_is_kept(lender):
    with coverwatch.Monitor(lender[0].config) as monitor:
        every, chosen = (
            monitor.explore(on(1), on(3), budget, budget_in="loss", loss=0.6, margin=0.15, exposure="amount")
            for budget in (1e9, 100)
        )
    assert chosen.expected_loss.sum() <= 100 < every.expected_loss[: len(chosen) + 1].sum()
    first, amount = chosen.iloc[0], 100 + int(chosen.id[0][1:])
    assert first.pd == pytest.approx(0.2, abs=0.015)
    assert first.expected_cost == pytest.approx(amount * (0.6 * first.pd - 0.15 * (1 - first.pd)))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--budget", 1.5], "whole number"),
        ([], "--budget"),
        (["--budget", 1, "--exposure", "x"], "does not store"),
        (["--backtest"], "--data"),
    ],
)
def test_a_wrong_request_is_named(lender, more, message):
    assert message in lender[0].attempt("explore", *WINDOW, *more).err


def applicants(count=1000):
    """Applicants of whom about three in ten default."""
    random = np.random.default_rng(0)
    loans = pd.DataFrame({"debt": random.normal(size=count), "age": random.integers(20, 70, count)})
    loans["home"] = random.choice(["own", "rent", "other"], count)
    risk = loans.debt - (loans.age - 45) / 30 + 0.6 * (loans.home == "rent") - 1.3
    return loans.assign(default=(risk + random.logistic(size=count) > 0).astype(int))


@pytest.mark.slow
def test_the_backtest_scores_seven_strategies_alike_and_a_wrong_label_does_harm():
    result = coverwatch.backtest_exploration(applicants(), "default", seeds=6, budget=1, simulate_declined=0.1)
    runs = result.runs.groupby("strategy").mean()
    assert (set(runs.index), runs.cost["none"], result.notes) == (set(STRATEGIES), 1, [])
    assert [name for name in STRATEGIES if not runs.explored[name]] == ["none", "label bad"]
    assert runs.auc.between(0.55, 0.85).all()
    verdicts = result.summary.set_index(["strategy", "measure"]).against_random
    assert verdicts["label bad", "brier"] == "worse"


@pytest.mark.slow
def test_with_labels_that_are_noise_no_strategy_learns_anything_and_a_leak_is_named(project):
    loans = applicants()
    noise = loans.assign(default=loans["default"].sample(frac=1, random_state=0).to_numpy())
    summary = coverwatch.backtest_exploration(noise, "default", seeds=4).summary.query("measure == 'auc'")
    assert summary["mean"].tolist() == pytest.approx([0.5] * 7, abs=0.06)
    loans.assign(recovered=loans["default"] * 100).to_csv(project.folder / "leaky.csv", index=False)
    outcome = project.attempt("explore", "--backtest", "--data", project.folder / "leaky.csv", "--seeds", 2)
    assert ("gives the outcome away" in outcome.err, "A better AUC than random" in outcome.out) == (True, True)


def test_the_margin_is_to_the_nearest_other_loan_of_each_label():
    scores = margin_scores(np.array([0.3]), np.array([0.1, 0.25, 0.5, 0.9]), np.array([0, 0, 1, 1]))
    assert scores[0] == pytest.approx([0.05 / 0.2, 0.2 / 0.05])


def test_simulated_applicants_have_the_defaulters_quantiles_and_correlations_but_are_new():
    random = np.random.default_rng(0)
    normal = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000)
    real = pd.DataFrame(
        {"income": np.exp(10 + normal[:, 0] / 2), "debt": normal[:, 1], "home": random.choice(["own", "rent"], 4000)}
    )
    simulated = simulate_like(real, 4000, random)
    assert simulated.income.quantile([0.1, 0.5, 0.9]).tolist() == pytest.approx(
        real.income.quantile([0.1, 0.5, 0.9]).tolist(), rel=0.08
    )
    assert simulated.income.corr(simulated.debt, "spearman") == pytest.approx(
        real.income.corr(real.debt, "spearman"), abs=0.04
    )
    assert (set(simulated.home), simulated.income.isin(real.income).mean() < 0.02) == ({"own", "rent"}, True)
