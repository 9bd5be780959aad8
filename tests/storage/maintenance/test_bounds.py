"""What keeps tables and queries from growing with the history."""

from contextlib import closing

from coverwatch_storage.db.connection import Database
from coverwatch_storage.results.restatements import condense_log
from tests.support.books import label, score


def test_a_later_replay_summarises_only_the_loans_that_it_names(project, monkeypatch):
    scores, labels = [score(number, 40) for number in range(9)], [label("unscored", 0, 41)]
    assert "9 loans, 0 joined to a label, 0 judged; 1 labelled" in project.configure(horizon="9d").replay(
        scores, labels
    )
    labels = [label(0, 0, 41), label(1, 1, 41, 0), label(2, 0, 41) | {"closed_at": "2021-01-01"}, label("other", 0, 41)]
    said = project.replay([score(0, 41), score("new", 41)], labels)
    assert "Of the 5 ids in these files: 4 loans, 3 joined to a label; 1 labelled ids have no score." in said
    assert all(f"{words}: 1." in said for words in ("an earlier one", "not its outcome", "before it was scored"))
    assert "ids" not in project.replay()
    monkeypatch.setattr("coverwatch_streaming.files.loading._MOST_IDS", 2)
    assert "Of the first 2 ids in these files: 2 loans" in project.replay(scores)


def test_an_old_busy_day_of_restatements_becomes_one_row(project):
    project.configure(horizon="1d").run("apply")
    project.rows("""
        INSERT INTO coverwatch.restatements (model_id, causes, restated_from, changed_rows, started_at, finished_at)
        SELECT 1, ARRAY['cause ' || mod(n, 2)], '2021-01-01', 2, at, at
        FROM (VALUES (1, 30), (10, 30), (11, 24)) days (ago, entries), generate_series(1, entries) n,
            LATERAL (SELECT current_date - ago + n * interval '1 minute') times (at)
    """)
    with closing(Database(project.url)) as database, database.session() as connection:
        condense_log(connection, 1)
    days = project.rows("""
        SELECT count(*), sum(changed_rows), min(causes) FROM restatements
        GROUP BY started_at::date ORDER BY min(started_at)
    """)
    assert [tuple(day.values()) for day in days] == [
        (24, 48, ["cause 0"]),
        (1, 60, ["cause 0", "cause 1"]),
        (30, 60, ["cause 0"]),
    ]


def test_the_page_counts_only_the_latest_rejections_and_says_so(project, monkeypatch):
    project.configure(horizon="1d").replay([score("good"), *(score(number, pd="?") for number in range(5))])
    with project.serving() as server:
        whole = server.get("/data").text
        monkeypatch.setattr("coverwatch_storage.queries.data_health._MOST_READ", 3)
        part = server.get("/data").text
    assert ("5 scores" in whole, "counts them all" in whole) == (True, False)
    assert ("3 scores" in part, "counts them all" in part) == (True, True)
