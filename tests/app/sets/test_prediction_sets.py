"""Prediction sets over HTTP and through the client."""

import math
import socket
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from coverwatch import Client, UsageError
from tests.support.books import day, on, small_book
from tests.support.datasets.simulated import card_holders

SETS = "/api/v1/models/m/sets"


def test_a_set_holds_each_label_within_the_references_threshold(project):
    book = card_holders()
    book.configure(project, segments=[], alpha=0.05).replay()
    applicants = [{"pd": float(row["pd"])} for row in book.scores]
    with project.serving() as site:
        found = site.post(f"{SETS}/batch", json={"applicants": applicants}).json()["predictions"]
        assert site.post(SETS, json=applicants[0]).json() == found[0]
    scores = sorted(abs(int(row["default"]) - float(row["pd"])) for row in book.reference)
    threshold = scores[math.ceil(0.95 * (len(scores) + 1)) - 1]
    assert [one["set"] for one in found] == [
        [y for y in (0, 1) if abs(y - one["pd"]) <= threshold] for one in applicants
    ]
    assert {(tuple(one["set"]), one["route"]) for one in found} == {
        ((0,), "approve"),
        ((1,), "decline"),
        ((0, 1), "review"),
    }


@pytest.mark.parametrize(
    "settings",
    [
        {"segments": ["region", "purpose", "band"], "min_reference": 150},
        {"segments": ["region", ["region", "band"]], "min_reference": 150},
        {"segments": ["region", "band"], "max_segments": 6, "min_reference": 150},
    ],
    ids=["overlapping", "nested", "past the limit"],
)
@pytest.mark.slow
def test_sets_served_during_a_run_agree_with_issued_coverage(project, settings):
    book = small_book()
    # The bands are unknown to the reference, appear one by one, and are sometimes missing.
    scores = [
        event | {"band": None if n % 9 == 0 else n * 3 // len(book.scores)} for n, event in enumerate(book.scores)
    ]
    book.configure(project, grace="0d", **settings).replay()  # so that thresholds change only on Mondays
    (project.folder / "reference.jsonl").unlink()  # it is stored, and each replay would read it again
    served, mondays = {}, range(-4, 150, 7)
    with (
        project.serving() as site,
        Client(str(site.base_url), "m", refresh_seconds=3600) as client,
        project.stepping() as step,
    ):
        for monday in mondays:
            assert client.refresh()
            week = [
                event for event in scores if day(monday) <= datetime.fromisoformat(event["scored_at"]) < day(monday + 7)
            ]
            served |= zip(
                (event["id"] for event in week), client.predict_many([event["pd"] for event in week], week), strict=True
            )
            step(week, book.labels if monday == mondays[0] else (), on(monday + 7))
    assert len({one.threshold for one in served.values()}) > 10
    loans = project.rows("SELECT id, date_trunc('week', scored_at) AS week, fields, outcome FROM loans WHERE accepted")
    cohorts = project.rows("SELECT * FROM coverage WHERE segment IN ('all', 'region=north') AND status <> 'incomplete'")
    assert len(cohorts) > 25
    for cohort in cohorts:
        own = [loan for loan in loans if loan["week"] == cohort["cohort_start"] and loan["outcome"] is not None]
        own = [loan for loan in own if cohort["segment"] in ("all", f"region={loan['fields']['region']}")]
        assert cohort["issued_coverage"] == pytest.approx(
            np.mean([loan["outcome"] in served[loan["id"]].set for loan in own])
        )


@pytest.fixture
def graded(project):
    reference = [{"pd": pd, "default": 0, "term": term} for term, pd in ((36, 0.05), (60, 0.2))] * 500
    project.configure(horizon="1d", segments=["term"], reference=project.write("reference", reference)).replay()
    return project


def test_a_value_is_one_segment_however_it_is_written_and_an_unknown_one_is_served_with_caution(graded):
    with graded.serving() as site:

        def ask(pd=0.1, **segments):
            return site.post(SETS, json={"pd": pd, "segments": segments})

        assert {ask(term=term).json()["segment"] for term in (36, "36", 36.0)} == {"term=36"}
        assert [ask(term=36).json()[key] for key in ("set", "route", "threshold")] == [[], "review", 0.05]
        assert {ask(term=term).json()["threshold"] for term in (60, 84, None)} == {0.2}
        assert "'term' is not given" in ask(trem=36).json()["error"]
        assert {ask(pd, term=36).status_code for pd in (3.1, "0.1", None, True)} == {422}
        assert site.post("/api/v1/models/x/sets", json={"pd": 0.1}).status_code == 404
        schemas = site.get("/openapi.json").json()["components"]["schemas"]
        assert "route" in schemas["Prediction"]["properties"]
        assert "applicants" in schemas["Batch"]["properties"]


def test_the_client_outlives_the_monitor_and_its_own_restart_and_tells_the_age(graded, tmp_path):
    with graded.serving() as site:
        url, client = str(site.base_url), Client(str(site.base_url), "m", cache_file=tmp_path / "cache")
        assert client.wait_until_ready(30)
        before = client.predict(np.float32(0.01), {"term": np.int64(36)})
    assert (client.refresh(), "could not be fetched" in client.last_error) == (False, True)
    with client, Client(url, "m", cache_file=tmp_path / "cache") as restarted:
        for each in (client, restarted):
            after = each.predict(0.01, {"term": 36})
            assert (after.route, after.threshold, after.age_seconds > before.age_seconds) == ("approve", 0.05, True)
        with pytest.raises(UsageError, match="not a probability"):
            client.predict(float("nan"), {"term": 36})


def test_with_a_monitor_that_never_answers_the_client_gives_the_full_set_at_once():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        Client(f"http://127.0.0.1:{silent.getsockname()[1]}", "m") as client,
    ):
        found = client.predict(0.01)
        # The first fetch is still hanging, so the answer cannot have waited for it.
        assert (found.set, found.route, found.age_seconds, client.last_error) == ([0, 1], "review", None, None)


@pytest.mark.slow
def test_neither_the_client_nor_the_daemon_imports_what_it_does_not_need():
    def loaded(statement):
        code = f"import sys; {statement}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

    assert not loaded("from coverwatch import Client") & {"numba", "pandas", "psycopg", "kafka", "fastapi"}
    assert "sqlalchemy" not in loaded("from coverwatch import Client; import coverwatch.cli")
    daemon = (
        "import coverwatch.cli, coverwatch.web.application, coverwatch.reporting.schedule; "
        "import coverwatch_streaming.daemon.daemon"
    )
    assert not loaded(daemon) & {"xgboost", "sklearn", "pandas"}
