"""Events from queries, folders and HTTP."""

import json
import os
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from functools import partial

import httpx
import pandas as pd
import pytest
import sqlalchemy as sa
from kafka import KafkaProducer

from coverwatch import Client
from coverwatch.config.loader import load_config
from coverwatch.services.database import open_database
from coverwatch.simulation.events import produce
from coverwatch_monitor.errors import TransientError
from coverwatch_storage.ledger.source_positions import polling_lock
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.daemon.feed_monitor import watch_feeds
from coverwatch_streaming.daemon.watermark import candidate_clock
from coverwatch_streaming.processing.registration import register
from coverwatch_streaming.sources import folders, queries
from coverwatch_streaming.sources.names import key_of
from coverwatch_streaming.sources.polling import Access, Poller
from tests.support.books import day, label, score, small_book
from tests.support.servers.mariadb import PASSWORD, MariaDB
from tests.support.waiting import eventually

BOOK = small_book()
MIDWAY = "2021-03-10"
TOKENS = {role: {"secret": f"{role}-0123456789abcdef", "role": role} for role in ("events", "scoring", "read")}


@pytest.fixture(scope="module")
def mariadb(tmp_path_factory):
    with MariaDB(tmp_path_factory.mktemp("mariadb")) as server:
        yield server


@pytest.fixture(scope="module")
def replayed(new_module_project):
    project = BOOK.configure(new_module_project())
    project.replay(BOOK.scores, BOOK.labels, BOOK.clock)
    assert project.incidents()
    return project.figures(), project.incidents()


@pytest.fixture(params=["postgres", "mariadb", "sqlite"])
def url(request, new_project, tmp_path):
    """The URL of a lender's database, without the table `loans`."""
    if request.param == "mariadb":
        run(found := request.getfixturevalue("mariadb").url, "DROP TABLE IF EXISTS loans")
        return found
    return new_project("template1").url if request.param == "postgres" else f"sqlite:///{tmp_path / 'lender.db'}"


def run(url, *statements):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def halves(feed):
    time_field = "scored_at" if feed == "scores" else "observed_at"
    events = getattr(BOOK, feed)
    return [one for one in events if one[time_field] < MIDWAY], [one for one in events if one[time_field] >= MIDWAY]


def insert(url, table, events):
    """Add events to a table, with real times. Hundreds of rows share each value of `updated_on`."""
    frame = pd.DataFrame(events)
    for name in {"scored_at", "observed_at"} & set(frame):
        frame[name] = pd.to_datetime(frame[name]).dt.tz_localize(None)
        frame["updated_on"] = frame[name].dt.to_period("W").dt.start_time.dt.date
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        types = {"pd": sa.Double(), "utilisation": sa.Double()}
        frame.to_sql(table, connection, if_exists="append", index=False, dtype=types)


def query(url, table):
    return {"url": url, "query": f"select * from {table}; ", "cursor": "updated_on", "every": "1s"}


def live(project, **settings):
    return BOOK.configure(project, diagnose_incidents=False, **settings)


def assert_as_replayed(project, replayed):
    project.wait_for_figures(BOOK.clock, BOOK.events)
    assert (project.figures(), project.incidents()) == replayed


def test_two_queries_give_a_replays_figures_with_a_worker_killed_and_the_source_restarted(project, mariadb, replayed):
    live(project, max_lag="2s", sources={feed: query(mariadb.url, feed) for feed in ("scores", "labels")})
    for feed in ("scores", "labels"):
        insert(mariadb.url, feed, halves(feed)[0])
    workers = [project.start_daemon() for _ in range(2)]
    eventually(lambda: project.value("SELECT count(*) FROM loans"), "the first scores")
    workers[0].kill()
    mariadb.kill()
    firing = "SELECT count(*) FROM alerts WHERE signal = 'feed_unreachable' AND resolved_at IS NULL"
    eventually(lambda: project.value(firing) == 2, lambda: workers[1].log)
    health = workers[1].get("/data").text
    assert ("It fails" in health, workers[1].get("/readyz").status_code) == (True, 200)
    mariadb.start()
    for feed in ("scores", "labels"):
        insert(mariadb.url, feed, halves(feed)[1])
    assert_as_replayed(project, replayed)
    eventually(lambda: project.value(firing) == 0, "the alerts to resolve")
    workers[1].stop()
    stored = str([project.rows(f"TABLE coverwatch.{table}") for table in ("models", "alerts", "sources", "actions")])
    assert PASSWORD not in stored + health + workers[0].log + workers[1].log


def test_a_topic_of_scores_and_a_table_of_labels_give_them_too(project, new_project, kafka, new_topic, replayed):
    url, topic = new_project("template1").url, new_topic(2)
    live(project, kafka=kafka, scores_topic=topic, sources={"labels": query(url, "labels")})
    with closing(KafkaProducer(bootstrap_servers=kafka)) as producer:
        produce(producer, topic, BOOK.scores)
    project.start_daemon()
    eventually(lambda: project.value("SELECT count(*) FROM loans") == len(BOOK.scores), "the scores")
    eventually(lambda: project.value("SELECT problem FROM feeds WHERE feed = 'labels'"), "the missing table")
    assert project.value("SELECT clock FROM coverwatch.models") is None
    insert(url, "labels", BOOK.labels)
    assert_as_replayed(project, replayed)


def test_a_folder_and_sqlite_give_them_too(project, replayed):
    (project.folder / "exports").mkdir()
    insert(f"sqlite:///{project.folder / 'lender.db'}", "labels", BOOK.labels)
    sources = {"scores": {"path": "exports/*", "every": "1s"}, "labels": query("sqlite:///lender.db", "labels")}
    first, second = map(pd.DataFrame, halves("scores"))
    first.to_csv(project.folder / "exports/1.csv", index=False)
    worker = live(project, sources=sources).start_daemon()
    eventually(lambda: project.value("SELECT count(*) FROM loans"), "the first file")
    worker.kill()
    second.to_parquet(project.folder / "exports/2.parquet")
    project.start_daemon()
    assert_as_replayed(project, replayed)
    checked = project.run("check")
    assert all(words in checked for words in ("scores: files exports/*", "by updated_on", "Nothing failed"))


def test_the_client_and_posted_labels_give_them_too(project, replayed):
    worker = live(project, http={"tokens": TOKENS}).start_daemon()
    worker.wait_for_log("monitoring m")
    secret = TOKENS["events"]["secret"]
    with Client(worker.url, "m", token=secret) as client:
        assert all(map(client.send_score, BOOK.scores + BOOK.scores[:100]))
        assert (client.flush(60), client.dropped_scores, client.rejected_scores) == (True, 0, 0)
        assert client.wait_until_ready(60)

    url, headers = f"{worker.url}/api/v1/models/m/labels", {"authorization": f"Bearer {secret}"}
    assert httpx.post(url, json=BOOK.labels, headers=headers, timeout=60).json()["stored"] == len(BOOK.labels)
    assert_as_replayed(project, replayed)


def test_a_request_says_which_events_were_rejected_and_may_be_sent_twice(project):
    project.configure(horizon="30d", http={"tokens": TOKENS}, input={"no_score_values": [-1]}).run("apply")
    events = [score("a"), score("b", pd=7), "text", score("c", pd=-1), score("d\ud800")]
    with project.serving() as client:

        def post(content, role="events", path="m/scores", **headers):
            headers |= {"authorization": f"Bearer {TOKENS[role]['secret']}"}
            return client.post(f"/api/v1/models/{path}", content=content, headers=headers)

        lines = {"content-type": "application/x-ndjson"}
        for answer in (post("\n".join(map(json.dumps, events)), **lines), post(json.dumps({"events": events[:4]}))):
            receipt = answer.raise_for_status().json()
            assert (receipt["stored"], receipt["unscored"]) == (1, 1)
            assert [(one["index"], one["reason"][:12]) for one in receipt["rejected"]][:2] == [
                (1, "pd 7 is not "),
                (2, "the event is"),
            ]
        assert post(json.dumps(label("a", 1)), path="m/labels").json()["stored"] == 1
        refused = [post("[", "events"), post("[]", "scoring"), post("[]", "read"), post("[]", path="other/scores")]
        refused += [post("[]", origin="https://elsewhere.example"), post(json.dumps([{}] * 10_001))]
        assert [answer.status_code for answer in refused] == [422, 403, 403, 404, 403, 422]
        headers = {"authorization": f"Bearer {TOKENS['events']['secret']}"}
        assert client.get("/api/v1/incidents", headers=headers).status_code == 403
    assert [project.value(f"SELECT count(*) FROM {view}") for view in ("loans", "rejected_events")] == [1, 3]


@contextmanager
def polling(project, feed="scores", **settings):
    """A function that polls a feed's source once, and returns how many events it stored."""
    config = load_config(project.configure(horizon="30d", **settings).config)
    with open_database(config) as database:
        register(database, "m", config.models["m"], config.file)

        def poll(feed=feed):
            project.rows("UPDATE coverwatch.sources SET polled_at = NULL")
            access, counts = Access(config.folder, partial(config.source_url, "m")), Counter()
            Poller(database, "m", feed, access, counts, threading.Event()).tick()
            return counts["m", feed]

        poll.database = database
        yield poll


def loans(url, cursor_type="timestamp NULL"):
    run(url, f"CREATE TABLE loans (id varchar(20), scored_at date, pd decimal(6, 4), changed {cursor_type})")
    return {"url": url, "query": "select * from loans where id not like 'x:%' -- ours", "cursor": "CHANGED"}


def add(url, *rows):
    run(url, *(f"INSERT INTO loans VALUES ('{name}', '2021-01-05', 0.0312, {cursor})" for name, cursor in rows))


def ids(project):
    return "".join(row["id"] for row in project.rows("SELECT id FROM loans ORDER BY id"))


@pytest.mark.parametrize(
    ("kind", "early", "now", "later"),
    [
        ("timestamp NULL", "'2021-01-05 11:30:00'", "'2021-01-05 12:00:00'", "'2021-01-06 08:00:00'"),
        ("integer", 49_000, 50_000, 90_000),
    ],
    ids=["time", "number"],
)
def test_rows_that_commit_late_share_a_cursor_or_lack_one_are_read(project, url, kind, early, now, later):
    with polling(project, sources={"scores": loans(url, kind)}) as poll:
        add(url, ("a", now), ("b", now))
        assert [poll(), poll()] == [2, 0]
        add(url, ("c", now), ("d", early), ("e", "NULL"))
        assert [poll(), poll(), ids(project)] == [5, 0, "abcde"]
        add(url, ("f", later))
        poll()
        add(url, ("g", later))
        assert [poll(), ids(project), project.value("SELECT max(pd) FROM loans")] == [3, "abcdefg", 0.0312]
        project.run("reset", "--feed", "scores", "--yes")
        assert poll() == 7


def test_a_row_dated_in_the_future_hides_no_other_and_a_bad_row_is_set_aside_once(project, tmp_path):
    url = f"sqlite:///{tmp_path / 'lender.db'}"
    with polling(project, sources={"scores": loans(url)}) as poll:
        add(url, ("a", "'2021-01-05T12:00:00'"), ("b", "'9999-12-31'"), ("", "'2021-01-05T12:00:00'"))
        poll()
        add(url, ("c", "'2021-01-05T12:30:00'"))
        poll()
    assert (ids(project), project.value("SELECT count(*) FROM rejected_events")) == ("abc", 1)


def test_a_failure_midway_loses_no_row_that_shares_the_cursor(project, tmp_path, monkeypatch):
    url, chunk = f"sqlite:///{tmp_path / 'lender.db'}", queries._chunk
    monkeypatch.setattr(queries, "_MOST_ROWS", 100)
    with polling(project, sources={"scores": loans(url, "integer") | {"overlap": 0}}) as poll:
        add(url, *((f"loan{number}", number // 150) for number in range(450)))
        chunks = iter([chunk, chunk, None])
        monkeypatch.setattr(queries, "_chunk", lambda *arguments: next(chunks)(*arguments))
        with pytest.raises(TransientError):
            poll()
        assert project.value("SELECT count(*) FROM loans") == 200
        monkeypatch.setattr(queries, "_chunk", chunk)
        assert (poll(), project.value("SELECT count(*) FROM loans")) == (300, 450)


def test_a_query_cannot_write(project, url):
    source = loans(url)
    add(url, ("a", "NULL"))
    with pytest.raises(Exception, match=r"(?i)read.?only"), queries._connected(url, project.folder) as connection:
        connection.exec_driver_sql("DELETE FROM loans")
    with polling(project, sources={"scores": source}) as poll:
        assert poll() == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cursor": "updated"}, "has no column 'updated'"),
        ({"query": "select id, changed from loans"}, "has no column 'scored_at'"),
        ({"query": "select * from nothing"}, "check the database, the url and the query"),
        ({"url": "sqlite:///absent.db"}, "there is no database at"),
        ({"url": "${UNSET_SERVICING_URL}"}, "is not set"),
        ({"url": "nosuchdb://me:hunter22@127.0.0.1/x"}, "the driver for nosuchdb:// is not installed"),
        ({"url": "postgresql://me:x@hunter22@127.0.0.1/x"}, "write @ as %40"),
        ({"url": "me:hunter22"}, "is not of the form"),
    ],
)
def test_check_names_what_is_wrong_with_a_query_and_never_its_password(project, tmp_path, change, words):
    project.configure(horizon="30d", sources={"scores": loans(f"sqlite:///{tmp_path / 'lender.db'}") | change})
    outcome = project.attempt("check")
    said = " ".join((outcome.out + outcome.err).split())
    assert (outcome.status, words in said, "hunter22" in said) == (1, True, False), said


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sources": {"labels": {"query": "select 1"}}}, "it needs a cursor"),
        ({"sources": {"labels": {"path": "a", "http": True}}}, "give one of these"),
        ({"sources": {"labels": {"path": "a", "evry": "1h"}}}, "evry"),
        ({"sources": {"labels": {"path": "a", "every": "soon"}}}, "every: "),
        ({"sources": {"labels": {"path": "a"}}, "labels_topic": "t"}, "keep one"),
    ],
)
def test_wrong_settings_of_a_source_are_named(project, settings, words):
    assert words in load_config(project.configure(horizon="30d", **settings).config).broken_models["m"]


def test_a_broken_source_of_labels_holds_the_clock_and_raises_an_alert(project):
    (labels := project.folder / "labels").mkdir()
    settings = {"max_lag": "1s", "label_feed": "defaults_only", "sources": {"labels": {"path": "labels/*.csv"}}}
    with polling(project, "labels", **settings) as poll:

        def clock_after(last_day):
            with project.serving() as client:
                client.post("/api/v1/models/m/scores", json=[score(f"s{last_day}", last_day)]).raise_for_status()
            with suppress(TransientError):
                poll()
            with poll.database.session() as connection:
                return datetime.fromtimestamp(
                    candidate_clock(connection, load_model(connection, "m")) / 1e6, day(0).tzinfo
                )

        assert clock_after(1) == day(1)
        labels.rmdir()
        assert clock_after(100) == day(1)
        project.rows("UPDATE coverwatch.feeds SET reached_at = now() - interval '2 seconds'")
        watch_feeds(poll.database, None, "m")
        assert [alert["signal"] for alert in project.alerts()] == ["feed_unreachable"]
        labels.mkdir()
        assert clock_after(101) == day(101)


def test_only_one_worker_polls_a_source(project, tmp_path):
    url = f"sqlite:///{tmp_path / 'lender.db'}"
    with polling(project, sources={"scores": loans(url)}) as poll:
        add(url, ("a", "NULL"))
        with poll.database.session() as other, polling_lock(other, key_of(load_model(other, "m"), "scores")):
            assert poll() == 0
        assert poll() == 1


def test_a_file_is_read_once_it_is_whole_and_again_if_it_changes(project, monkeypatch):
    (exports := project.folder / "exports").mkdir()
    header, clock = "id,scored_at,pd\n", time.time

    def after(seconds):
        monkeypatch.setattr(folders, "time", type("Later", (), {"time": staticmethod(lambda: clock() + seconds)}))
        return poll()

    with polling(project, sources={"scores": {"path": "exports"}}) as poll:
        (exports / "1.csv").write_text(header + "a,2021-01-05,0.1")
        (exports / "2.csv.part").write_text(header + "z,2021-01-05,0.1\n")
        os.utime(exports / "1.csv", (0, 0))
        assert [after(0), after(40), project.value("SELECT complete_to FROM feeds")] == [0, 0, None]
        (exports / "1.csv").write_text(header + "a,2021-01-05,0.125\n")
        assert [after(0), after(40), after(40), project.value("SELECT pd FROM loans")] == [0, 1, 0, 0.125]

        (exports / "0.csv").write_text("other,columns\n1,2\n")
        (exports / "1.csv").write_text(header + "a,2021-01-05,0.125\nb,2021-01-06,0.2")
        with pytest.raises(TransientError, match=r"exports/0\.csv has no column"):
            after(200)
        assert ids(project) == "ab"
