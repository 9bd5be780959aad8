import csv
import io
import json
import subprocess
import sys

import pytest

from tests.support.books import label, on, score, small_book
from tests.support.project import Project


@pytest.fixture(scope="module")
def loaded(new_module_project):
    book = small_book()
    project = book.configure(new_module_project())
    project.replay(book.scores, book.labels)
    return project


def test_status_and_alerts_come_as_tables_csv_and_json(loaded):
    assert "region=north" in loaded.run("status")
    assert "Defaults have risen in segment region=north" in loaded.run("alerts", "--firing")
    for command, view in (("status", "segment_status"), ("alerts", "alerts")):
        as_json = json.loads(loaded.run(command, "--format", "json"))
        as_csv = list(csv.DictReader(io.StringIO(loaded.run(command, "--format", "csv"))))
        expected = sorted(row["segment"] for row in loaded.rows(f"TABLE {view}"))
        assert sorted(row["segment"] for row in as_json) == sorted(row["segment"] for row in as_csv) == expected
    assert loaded.attempt("status", "--model", "other").status == 2


def test_sql_gives_plain_values(loaded):
    query = "SELECT 5::numeric AS n, '2024-01-01 01:00+01'::timestamptz AS t, 'NaN'::float8 AS x, '100%' AS s;"
    expected = [{"n": 5, "t": "2024-01-01T00:00:00+00:00", "x": None, "s": "100%"}]
    assert json.loads(loaded.run("sql", query, "--format", "json")) == expected
    assert loaded.run("sql", "SELECT model FROM monitoring.coverage WHERE false", "--format", "csv") == "model\n"
    assert "Scan" in loaded.run("sql", "EXPLAIN SELECT * FROM loans")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM coverwatch.scores",
        "SELECT 1; COMMIT; DELETE FROM coverwatch.scores",
        "WITH gone AS (DELETE FROM coverwatch.scores RETURNING 1) SELECT * FROM gone",
        "EXPLAIN ANALYZE DELETE FROM coverwatch.scores",
        "SHOW timezone; COMMIT; SET default_transaction_read_only = off; COMMIT; DELETE FROM coverwatch.scores",
    ],
)
def test_sql_only_reads(loaded, query):
    outcome = loaded.attempt("sql", query)
    assert (outcome.status, "only a single query that reads" in outcome.err) == (2, True)
    assert loaded.value("SELECT count(*) FROM loans") == len(small_book().scores)


def test_users_text_stays_text(project):
    values = ["=cmd()", "[bold]x[/bold]", "a\nb\x1b[2J", "'); DROP TABLE x; --"]
    project.configure(horizon="1d", segments=["s"]).replay([score(value, s=value) for value in values])
    assert {row["fields"]["s"] for row in project.rows("TABLE loans")} == set(values)
    assert "s=[bold]x[/bold]" in project.run("status")
    assert r"s=a\nb\x1b[2J" in project.run("status")
    assert project.run("sql", "SELECT id, -1 FROM loans WHERE id LIKE '=%'", "--format=csv").endswith("\n'=cmd(),-1\n")
    assert project.run("sql", r"SELECT E'a\r=1+1' AS text", "--format=csv").endswith('text\n"a\r=1+1"\n')


def test_replay_counts_what_it_read_and_sets_bad_events_aside_once(project):
    scores, labels = [score("a"), score("b", pd=1.2), score("c")], [label("a", 1, 1), label("z", 0, 1)]
    project.configure(horizon="1d").replay(scores, labels)
    said = project.replay(scores, labels)
    assert "2 scores read, 1 rejected" in said
    assert "2 loans, 1 joined to a label" in said
    (rejected,) = project.rows("TABLE rejected_events")
    assert (rejected["source"], rejected["position"]) == ("scores.jsonl", "line 2")
    assert (rejected["reason"], json.loads(rejected["payload"])) == (
        "pd 1.2 is not a probability from 0 to 1: for percentages or points, set input.pd_scale",
        scores[1],
    )


def test_replay_fails_if_nothing_is_usable(project):
    outcome = project.configure(horizon="1d").attempt("replay", "--scores", project.write("s.jsonl", [{"id": 1}]))
    assert (outcome.status, "scored_at is missing" in outcome.out) == (1, True)


def test_replay_checks_every_file_before_it_loads_one(project):
    (project.folder / "labels.csv").write_text("loan,default\n1,0\n")
    scores = project.configure(horizon="1d").write("s.jsonl", [score("a")])
    for labels, problem in (("labels.csv", "has no column 'id'"), ("absent.csv", "cannot read")):
        outcome = project.attempt("replay", "--scores", scores, "--labels", project.folder / labels)
        assert (outcome.status, problem in outcome.err) == (2, True)
    assert project.rows("TABLE loans") == []


def test_the_clock_never_moves_back(project):
    project.configure(horizon="1d").replay([score("a")], as_of=on(10))
    assert "never moves back" in project.attempt("replay", "--as-of", on(5)).err
    project.replay([score("b", 1)])
    assert project.value("SELECT clock FROM models").isoformat() == on(10)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hunter2@/d?host=/no/such/folder",
        "mysql://u:hunter2@127.0.0.1/d",
        "postgresql://u:x@hunter2@127.0.0.1/d",
        "postgresql://localhost:hunter2/x@127.0.0.1/d",
    ],
)
def test_a_database_out_of_reach_is_named_without_its_password(tmp_path, url):
    outcome = Project(tmp_path, url).configure(horizon="1d").attempt("status")
    assert outcome.status in (1, 2)
    assert "database_url" in outcome.err
    assert "hunter2" not in outcome.err


def test_reading_commands_do_not_load_the_engine(loaded):
    command = [sys.executable, "-X", "importtime", "-m", "coverwatch", "status", "--config", loaded.config]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "psycopg" in imported
    assert "numba" not in imported
    assert "scipy" not in imported


def test_a_standing_gap_is_reported_once(project, caplog):
    reference = project.write("reference.jsonl", [{"pd": 0.2, "default": int(n % 10 == 0)} for n in range(2000)])
    project.configure(horizon="1d", reference=reference).replay([score("a")])
    project.replay([score("b", 1)])
    (said,) = [message for message in caplog.messages if "steady gap" in message]
    assert "0.44 times what its PDs predict (200 defaults, 400 expected)" in said
