"""Rating migration on a simulated panel, against pandas."""

import io
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

from tests.support import panel_feeds
from tests.support.panel_feeds import FEEDS

SETTINGS = panel_feeds.SETTINGS | {"grade": "grade"}
SCENARIO, END = replace(panel_feeds.SCENARIO, months=14, accounts=80), "2022-06-01"
VIEWS = ("migrations", "yearly_migrations", "migration_stability")


def events(feed):
    return panel_feeds.events(feed, SCENARIO)


def expected(feed, months, grade_of=lambda scores: scores.grade):
    scores = panel_feeds.scores_with_outcomes(feed, SCENARIO)
    scores = scores.assign(month=scores.scored_at.dt.tz_localize(None).dt.to_period("M"), grade=grade_of(scores))
    before = scores[~scores.in_default].assign(month=lambda rows: rows.month + months)
    pairs = before[before.month <= scores.month.max()].merge(scores, "left", ["id", "month"], suffixes=("", "_after"))
    until = pairs.scored_at_after.fillna(pairs.month.dt.end_time.dt.tz_localize("UTC"))
    ends = pairs.grade_after.fillna("exit").mask(pairs.next_default <= until, "default")
    return pairs.groupby([pairs.month.astype(str), "grade", ends]).size().to_dict()


def stored(project, view="migrations"):
    rows = project.rows(f"SELECT to_char(month_start, 'YYYY-MM') AS month, from_grade, to_grade, n FROM {view}")
    return {(row["month"], row["from_grade"], row["to_grade"]): row["n"] for row in rows}


@pytest.fixture(scope="module")
def loaded(new_module_project):
    project = new_module_project().configure(**SETTINGS, **FEEDS["defaults"])
    project.replay(*events("defaults"), END)
    return project


@pytest.mark.slow
@pytest.mark.parametrize("feed", ["defaults", "tape"])
def test_both_matrices_equal_pandas_after_late_scores_and_labels(project, feed):
    scores, labels = (random.Random(1).sample(rows, len(rows)) for rows in events(feed))
    project.configure(**SETTINGS, **FEEDS[feed]).replay(scores[::2], labels[::2], END)
    project.replay(scores[1::2])
    project.replay([], labels[1::2])
    assert stored(project) == expected(feed, 1)
    assert stored(project, "yearly_migrations") == expected(feed, 12)
    assert {"default", "exit"} < {end for _, _, end in expected(feed, 12)}
    project.run("verify")


def test_without_a_grade_field_pds_are_banded_and_a_pd_of_one_is_a_default(project):
    project.configure(**panel_feeds.SETTINGS, **FEEDS["outcomes"]).replay(*events("outcomes"), END)
    edges = [0, *(0.00125 * 2.0 ** np.arange(10))]
    names = [f"PD {low * 100:g}% to {2 * max(low, 0.000625) * 100:g}%" for low in edges[:-1]] + ["PD above 64%"]
    bands = expected("defaults", 1, lambda scores: pd.cut(scores.pd, [*edges, 1], labels=names).astype(str))
    assert stored(project) == bands


def test_an_accounts_last_accepted_score_of_each_month_counts(project):
    rows = [
        *(("twice", day, grade, 1) for day, grade in (("01-20", "B"), ("01-05", "A"), ("02-03", "A"), ("02-25", "C"))),
        *(("declined", "01-31", "A", 1), ("declined", "02-10", "B", 1), ("declined", "02-28", "C", 0)),
        *(("left", "01-31", "exit", 1), ("new", "02-28", "A", 1), ("new", "03-31", "A", 0)),
    ]
    scores = [
        {"id": name, "scored_at": f"2021-{day}", "pd": 0.01, "grade": grade, "accepted": accepted}
        for name, day, grade, accepted in rows
    ]
    reference = [{"pd": 0.1, "default": int(n % 10 == 0), "grade": "AABC"[n % 4]} for n in range(400)]
    project.configure(**SETTINGS, **FEEDS["defaults"], reference=project.write("reference.jsonl", reference))
    project.replay(scores, [], "2021-04-02")
    february = {("2021-02", "B", "C"): 1, ("2021-02", "A", "B"): 1, ("2021-02", "grade exit", "exit"): 1}
    assert stored(project) == february | {("2021-03", grade, "exit"): 1 for grade in "ABC"}
    initial = project.value("SELECT initial_herfindahl_index FROM migration_stability ORDER BY month_start")
    assert initial == pytest.approx(1 + np.log(0.5**2 + 2 * 0.25**2) / np.log(3))


@pytest.mark.slow
def test_a_moving_clock_retention_and_erasure_give_the_figures_of_a_clean_replay(new_project):
    scores, labels = events("defaults")
    erased, settings = scores[0]["id"], SETTINGS | FEEDS["defaults"]
    clean, pruned = new_project().configure(**settings), new_project().configure(**settings, retention="13mo")
    clean.replay(*([row for row in rows if row["id"] != erased] for rows in (scores, labels)), END)
    pruned.replay(scores, labels, "2021-10-01")
    pruned.run("erase", erased)
    for clock in ("2022-02-01", "2022-02-20", END):
        pruned.replay(as_of=clock)
    assert pruned.value("SELECT min(scored_at) FROM loans").isoformat() > "2021-03"
    assert pruned.figures(VIEWS) == clean.figures(VIEWS)
    pruned.run("verify")


@pytest.mark.slow
def test_late_reports_withdrawals_and_new_settings_restate_and_verify_finds_tampering(project):
    def score(account, day, pd, grade):
        return {"id": account, "scored_at": f"2021-{day}", "pd": pd, "grade": grade}

    scores = [score("a", "01-05", 0.3, "A"), score("a", "01-31", 0.01, 10), score("b", "01-31", 0.2, "exit")]
    scores += [score("c", "01-31", 0.1, None), score("a", "02-28", 0.2, "exit"), score("c", "02-28", 0.01, 10.0)]
    settings = SETTINGS | FEEDS["defaults"] | {"segments": []}
    project.configure(**settings).replay(scores, [], "2021-04-01")
    moves = {("2021-02", "10", "grade exit"): 1, ("2021-02", "(missing)", "10"): 1}
    assert stored(project) == moves | {("2021-02", "grade exit", "exit"): 1}
    project.replay([], [{"id": "b", "defaulted_at": "2021-02-10", "observed_at": "2021-04-10"}], "2021-04-05")
    assert stored(project) == moves | {("2021-02", "grade exit", "exit"): 1}
    project.replay(as_of="2021-05-01")
    assert stored(project) == moves | {("2021-02", "grade exit", "default"): 1}
    project.replay([], [{"id": "b", "default": 0, "observed_at": "2021-05-10"}], "2021-06-01")
    assert stored(project) == moves | {("2021-02", "grade exit", "exit"): 1}

    project.write("reference.jsonl", [score("r", "01-01", 0.1, grade) | {"default": 0} for grade in (10, 10, "exit")])
    project.configure(**settings, reference="reference.jsonl").replay(as_of="2021-06-01")
    initial = project.value("SELECT initial_herfindahl_index FROM migration_stability")
    assert initial == pytest.approx(1 + np.log2(5 / 9))
    project.configure(**settings | {"grade": "band"}, reference="reference.jsonl").replay(as_of="2021-06-01")
    assert {start for _, start, _ in stored(project)} == {"(missing)"}

    before = stored(project)
    project.rows("UPDATE coverwatch.rating_migrations SET n[1] = 9 WHERE accounts > 0")
    assert "migrations (month_start 2021-02-01, span month): n is" in project.attempt("verify").out
    project.run("verify", "--repair")
    assert stored(project) == before


def test_the_page_and_the_report_show_the_matrices(loaded):
    cells = pd.Series(expected("defaults", 12))["2022-01"]
    with loaded.serving() as client:
        model = client.get("/models/m").text
        assert all(words in model for words in ("/models/m/migrations", "accounts were scored in February 2022"))
        assert not any(words in model for words in ("Who is applying", "Approval rate", "Vintage"))
        page = client.get("/models/m/migrations", params={"month": "2022-01"}).text
        assert "needs scores in the month" in client.get("/models/m/migrations", params={"month": "2030-01"}).text
        report = client.get("/models/m/reports/2022-01.html").text
        sheet = load_workbook(io.BytesIO(client.get("/models/m/reports/2022-01.xlsx").content))
    assert all(f">{cells['D', 'default'] / cells['D'].sum():.1%}<" in text for text in (page, report))
    assert f"of {cells.sum()} accounts kept their grade" in report
    rows = list(sheet["Migration over twelve months"].values)
    assert {row[0]: row[1] for row in rows[1:]} == cells.groupby(level=0).sum().to_dict()
