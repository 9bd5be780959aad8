"""Sets by label from the database to the client, and what people are told about coverage."""

import json
from datetime import datetime

import numpy as np
import pytest

from coverwatch import Client, Monitor
from tests.support.books import day, label, on, score, small_book
from tests.support.releases import run_released

LEDGER_REFERENCE = {"reference": {"until": "2021-02-04"}, "min_reference": 200}
OLD_CLIENT = """
import json, sys
from coverwatch import Client

url, cache = sys.argv[1:]
with Client(url, "m", cache_file=cache) as client:
    fetched = client.refresh()
    found = client.predict_many([0.01, 0.2, 0.9] * 2, [{"term": term} for term in (36, 84) for _ in range(3)])
    print(json.dumps([fetched, [[one.set, one.route] for one in found]]))
"""


@pytest.mark.slow
def test_the_served_sets_are_those_that_the_views_measure(project):
    book = small_book()
    scores = [event | {"band": n * 2 // len(book.scores)} for n, event in enumerate(book.scores)]
    book.configure(project, grace="0d", segments=["region", "band"], min_reference=150, per_label=True).replay()
    (project.folder / "reference.jsonl").unlink()  # it is stored, and each step would read it again
    served, mondays = {}, range(-4, 150, 7)
    with (
        project.serving() as site,
        Client(str(site.base_url), "m", refresh_seconds=3600) as client,
        project.stepping() as step,
    ):
        for monday in mondays:
            assert client.refresh()
            week = [one for one in scores if day(monday) <= datetime.fromisoformat(one["scored_at"]) < day(monday + 7)]
            served |= zip(
                (one["id"] for one in week), client.predict_many([one["pd"] for one in week], week), strict=True
            )
            step(week, book.labels if monday == mondays[0] else (), on(monday + 7))
    assert {one.route for one in served.values()} == {"approve", "decline", "review"}
    loans = project.rows("SELECT id, date_trunc('week', scored_at) AS week, accepted, outcome FROM loans")
    query = """
        SELECT c.*, e.review_share AS of_applicants FROM coverage c JOIN estimates e USING (segment)
        WHERE segment = 'all' AND status <> 'incomplete' AND cohort_start = period_start
    """
    cohorts = project.rows(query)
    assert len(cohorts) > 12
    for cohort in cohorts:
        week = [(loan, served[loan["id"]]) for loan in loans if loan["week"] == cohort["cohort_start"]]
        own = [(loan["outcome"], one) for loan, one in week if loan["accepted"] and loan["outcome"] is not None]
        expected = {
            "default_coverage": [1 in one.set for outcome, one in own if outcome == 1],
            "good_coverage": [0 in one.set for outcome, one in own if outcome == 0],
            "review_share": [one.route == "review" for _, one in own],
            "of_applicants": [one.route == "review" for _, one in week],
        }
        assert {key: cohort[key] for key in expected} == pytest.approx({k: np.mean(v) for k, v in expected.items()})
    project.run("verify")


def by_term(project, **settings):
    """Under `per_label`, a PD of 0.2 gets the empty set. Either label's threshold alone would approve or decline it."""
    reference = [{"pd": 0.05, "default": 0, "term": 36}] * 500 + [{"pd": 0.75, "default": 1, "term": 36}] * 30
    project.configure(horizon="1d", segments=["term"], reference=project.write("reference", reference), **settings)
    project.replay()
    return project


@pytest.mark.slow
def test_the_routes_and_the_api_give_both_thresholds_and_an_unknown_segment_the_full_set(project):
    with by_term(project, per_label=True).serving() as site, Monitor(project.config) as monitor:
        for pd, term, expected in [
            (0.01, 36, [[0], "approve", 0.05, 0.25]),
            (0.2, 36, [[], "review", 0.05, 0.25]),
            (0.9, 36, [[1], "decline", 0.05, 0.25]),
            (0.01, 84, [[0, 1], "review", 1, 1]),
        ]:
            keys = ("set", "route", "good_threshold", "default_threshold")
            answer = site.post("/api/v1/models/m/sets", json={"pd": pd, "segments": {"term": term}}).json()
            assert [answer[key] for key in keys] == expected
            assert [getattr(monitor.predict(pd, {"term": term}), key) for key in keys] == expected


@pytest.mark.slow
def test_the_first_client_gives_the_full_set_and_never_a_wrong_one(project, tmp_path):
    def old_client(url, cache):
        return json.loads(run_released("3faec4d", OLD_CLIENT, url, tmp_path / cache))

    with by_term(project).serving() as site:
        assert old_client(site.base_url, "own")[1][0] == [[0], "approve"]
    with by_term(project, per_label=True).serving() as site:
        assert old_client(site.base_url, "own") == [True, [[[0, 1], "review"]] * 6]
        with Client(str(site.base_url), "m", cache_file=tmp_path / "newer") as client:
            assert client.refresh()
    # A service that is rolled back while the monitor is down finds the newer client's cache.
    assert old_client(site.base_url, "newer") == [False, [[[0, 1], "review"]] * 6]
    with Client(str(site.base_url), "m", cache_file=tmp_path / "newer") as restarted:
        assert restarted.predict(0.9, {"term": 36}).route == "decline"


@pytest.mark.slow
def test_sets_by_label_outlive_retention_and_a_change_of_settings(project, new_project):
    book, settings = small_book(), LEDGER_REFERENCE | {"per_label": True}
    whole = book.configure(new_project(), **settings)
    whole.replay(book.scores, book.labels, on(140))
    book.configure(project, retention="40d", **settings).replay(book.scores, book.labels, on(120))
    project.replay(as_of=on(140))
    assert project.value("SELECT pruned_before FROM models") > day(35)
    assert project.figures() == whole.figures()

    # As in a database whose release kept no copy of the reference's loans: only the frozen state knows them.
    project.rows("DELETE FROM coverwatch.reference_rows")
    book.configure(project, retention="40d", alpha=0.2, **settings).replay(as_of=on(140))
    query = "SELECT max(greatest(good_threshold, default_threshold)) FROM thresholds t JOIN models USING (model) "
    assert project.value(f"{query} WHERE valid_from >= frozen_at") < 1
    project.run("verify")


@pytest.mark.parametrize("per_label", [True, False])
@pytest.mark.slow
def test_the_setting_can_be_switched_over_frozen_figures(project, per_label):
    book = small_book()
    book.configure(project, retention="50d", per_label=not per_label).replay(book.scores, book.labels, on(100))
    project.replay(as_of=on(140))
    book.configure(project, retention="50d", per_label=per_label).replay(as_of=on(140))
    latest = project.rows("SELECT threshold, default_threshold FROM segment_status")
    assert {(row["threshold"] == 1, (row["default_threshold"] or 1) < 1) for row in latest} == {(per_label, per_label)}
    project.run("verify")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "covered", "review", "caution"),
    [
        ({}, 0, 0.04, "The sets covered no defaulter at all"),
        ({"min_reference": 5000}, 1, 1, "All sets were full"),
        ({"per_label": True}, 1, 0, None),
    ],
    ids=["one threshold", "no thresholds", "by label"],
)
def test_every_place_that_shows_coverage_says_what_it_hides(project, settings, covered, review, caution):
    loans = [(0.3, 1) if n % 25 == 0 else (0.02, 0) for n in range(1000)]
    reference = project.write("reference", [{"pd": pd, "default": default} for pd, default in loans])
    project.configure(horizon="1d", grace="0d", reference=reference, **settings).replay(
        [score(n, 0, pd) for n, (pd, _) in enumerate(loans)], [label(n, y, 1) for n, (_, y) in enumerate(loans)], on(40)
    )
    project.run("report", "--month", "2021-01", "--out", project.folder / "report.html")
    with project.serving() as site:
        pages, metrics = [site.get(path).text for path in ("/models/m", "/models/m/segment")], site.get("/metrics").text
    texts = [" ".join(project.run("status").split()), (project.folder / "report.html").read_text()]
    for text in texts:
        assert f"covered {covered:.1%} of 40 defaulters and 100.0% of 960 good loans. {review:.1%} of the sets" in text
    for page in pages:
        assert f"Defaulters covered</dt><dd>{covered:.1%}" in page
        assert f"sent to review</dt><dd>{review:.1%}" in page
    for text in texts + pages:
        found = [words for words in ("The sets covered no defaulter at all", "All sets were full") if words in text]
        assert found == ([caution] if caution else [])
    assert f'coverwatch_issued_coverage{{model="m",outcome="default"}} {float(covered)}' in metrics
    assert f'coverwatch_review_share{{model="m"}} {float(review)}' in metrics
