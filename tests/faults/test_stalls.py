"""The monitor's own failure: figures that no longer advance, and a database that becomes empty."""

from contextlib import closing

import psycopg
import pytest

from coverwatch_monitor.errors import TransientError
from coverwatch_storage.alerting.alerts import lock_alerts
from coverwatch_storage.alerting.operational_alerts import OperationalAlert, fire, resolve
from coverwatch_storage.db.connection import Database
from coverwatch_storage.db.wholeness import guard_against_restores
from coverwatch_streaming import health as health_module
from coverwatch_streaming.daemon import stall_monitor
from coverwatch_streaming.health import Health
from coverwatch_streaming.processing.runner import EngineRunner
from tests.support.books import score
from tests.support.servers.broker import produce
from tests.support.servers.receiver import Receiver
from tests.support.waiting import eventually

STALLS = "SELECT state FROM alerts WHERE signal = 'stalled' ORDER BY id"
TABLES = "SELECT count(*) FROM pg_tables WHERE schemaname = 'coverwatch'"
WAITING = {
    "new events": "INSERT INTO coverwatch.batches (model_id, has_labels) VALUES (1, false)",
    "a period": "UPDATE coverwatch.models SET clock = clock + interval '1 hour'",
    "alerts": "UPDATE coverwatch.models SET alerts_due = true",
    "a restatement": "UPDATE coverwatch.models SET stale = '[[1609459200000000, 1609545600000000]]'",
}


def let_minutes_pass(project, minutes):
    project.rows("UPDATE coverwatch.pending_work SET waited_seconds = waited_seconds + %s", 60 * minutes)


class Watched:
    """A small model, and one worker's check on its progress."""

    def __init__(self, project, database):
        self.project, self.database, self.health = project, database, Health()

    def check(self, after_minutes=0):
        """Return the states of the model's alerts on stalls."""
        for minutes in (0, after_minutes):
            let_minutes_pass(self.project, minutes)
            stall_monitor.watch_progress(self.database, self.health, "m")
        return [row["state"] for row in self.project.rows(STALLS)]

    def work(self):
        list(EngineRunner(self.database, "m").advance())


@pytest.fixture(scope="module")
def small_model(new_module_project):
    project = new_module_project().configure(horizon="30d")
    project.replay([score(number, number / 10) for number in range(30)])
    return project.value("SELECT current_database()")


@pytest.fixture
def watched(new_project, small_model):
    project = new_project(small_model).configure(horizon="30d")
    with closing(Database(project.url)) as database:
        yield Watched(project, database)


@pytest.mark.parametrize("work", WAITING)
def test_work_that_waits_too_long_is_a_stall_until_it_is_done(watched, work):
    assert watched.check(after_minutes=600) == []  # there is nothing to do
    watched.project.rows(WAITING[work])
    assert watched.check(after_minutes=14) == []
    assert watched.check(after_minutes=2) == ["firing"]
    assert watched.health.stalled_models() == ["m"]
    watched.work()
    assert (watched.check(), watched.health.stalled_models()) == (["resolved"], [])


def test_slow_progress_downtime_and_an_outage_of_kafka_are_no_stall(watched):
    for _ in range(3):
        watched.project.rows(WAITING["new events"])
        assert watched.check(after_minutes=14) == []
        watched.work()

    watched.project.rows(WAITING["new events"])
    watched.check()
    watched.project.rows("UPDATE coverwatch.pending_work SET checked_at = now() - interval '1 day'")
    assert watched.check() == []

    with watched.database.session() as connection:
        fire(connection, 1, "feed_unreachable", "scores", OperationalAlert("critical", "Kafka is down."))
        assert watched.check(after_minutes=600) == []
        resolve(connection, 1, "feed_unreachable", "scores")
        assert watched.check() == []
        assert watched.check(after_minutes=16) == ["firing"]
        fire(connection, 1, "feed_unreachable", "scores", OperationalAlert("critical", "Kafka is down."))
        assert watched.check() == ["firing"]


def test_an_engine_that_hangs_with_the_alerts_lock_cannot_keep_its_stall_quiet(watched, monkeypatch):
    monkeypatch.setattr(stall_monitor, "_LEEWAY_SECONDS", 0)
    monkeypatch.setattr(health_module, "_STUCK_SECONDS", -1)
    watched.project.rows(WAITING["alerts"])
    with closing(psycopg.connect(watched.project.url)) as hanging, watched.health.running("advancing m"):
        lock_alerts(hanging, 1)
        assert watched.check(after_minutes=16) == ["firing"]
        assert "advancing" in watched.health.stuck_loops()
    assert "advancing" not in watched.health.stuck_loops()


@pytest.mark.slow
def test_the_page_on_data_health_shows_a_stall(watched):
    watched.project.rows(WAITING["new events"])
    watched.check(after_minutes=16)
    with watched.project.serving() as server:
        assert "Stalled" in server.get("/data").text
        assert "verify --repair --model m" in server.get("/incidents/1").text


@pytest.mark.slow
def test_a_model_that_the_worker_cannot_run_is_still_watched(project, kafka, new_topic, receiver):
    settings = {"horizon": "30d", "max_lag": "1s", "scores_topic": new_topic(), "labels_topic": new_topic()}
    other = {"other": {"horizon": "30d", "scores_topic": new_topic(), "labels_topic": settings["labels_topic"]}}
    project.configure(kafka, other, **settings).run("apply")
    project.run("subscriptions", "add", receiver.url)
    produce(kafka, settings["scores_topic"], [b"{}"])
    daemon = project.configure(kafka, other, **settings, reference="missing.csv").start_daemon()
    daemon.wait_for_log("the model m is not monitored")
    eventually(lambda: ("m", "lag") in [(one["model"], one["signal"]) for one in receiver.heard()], lambda: daemon.log)


def test_a_worker_is_unready_only_if_all_its_models_have_stalled():
    assert "advancing" not in Health(is_stalled={"a": True, "b": False}).unready()
    assert "advancing" in Health(is_stalled={"a": True, "b": True}).unready()


def test_a_session_is_refused_until_a_restore_in_place_has_ended(watched, postgres, tmp_path):
    name, database = watched.project.value("SELECT current_database()"), watched.database
    database.guard = guard_against_restores
    postgres.dump(name, tmp_path / "dump")
    watched.check()  # leaves a connection in the pool
    watched.project.rows("DROP SCHEMA monitoring, coverwatch CASCADE")
    postgres.restore_part(name, tmp_path / "dump", "--section=pre-data", "--section=data")
    with pytest.raises(TransientError, match="lacks an index or a key"):
        watched.check()
    assert "wait until the restore has ended" in watched.project.attempt("verify").err
    postgres.restore_part(name, tmp_path / "dump", "--section=post-data")
    assert watched.check() == []


def test_tables_that_a_command_made_in_an_empty_database_are_not_filled(project):
    with closing(Database(project.url)) as database:
        database.guard = guard_against_restores
        with pytest.raises(TransientError, match="has become empty"), database.session():
            pass


@pytest.mark.slow
def test_a_failing_engine_is_reported_and_a_restore_into_a_new_database_mends_it(new_stream, postgres, tmp_path):
    def heard():
        return [alert["state"] for alert in stream.receiver.heard() if alert["signal"] == "stalled"]

    def failing():
        return daemon.get("/readyz").json()["failing"]

    with Receiver() as watchdog:
        stream = new_stream(max_lag="6s", top={"heartbeat": {"url": watchdog.url, "every": "1s"}})
        project, name = stream.project, stream.project.value("SELECT current_database()")
        daemon = project.start_daemon()
        stream.send(12)
        stream.settle()
        incident = project.value("SELECT min(id) FROM incidents WHERE state = 'firing' AND severity <> 'info'")
        project.run("acknowledge", "--incident", incident)
        postgres.dump(name, tmp_path / "dump")

        project.rows("UPDATE coverwatch.checkpoints SET document = 'damaged', digest = 'other'")
        stream.send(2)
        daemon.wait_for_log("advancing m will be retried: unexpected ZstdError\nTraceback")
        eventually(lambda: let_minutes_pass(project, 1) or heard(), lambda: daemon.log)
        assert (heard(), failing(), daemon.get("/healthz").status_code) == (["firing"], ["advancing"], 200)
        assert "failed: unexpected ZstdError" in project.value("SELECT message FROM alerts WHERE signal = 'stalled'")
        assert "Figures are missing" in project.attempt("verify").out
        beats = len(watchdog.messages())

        postgres.drop_database(name)
        postgres.create_database(name=name)
        daemon.wait_for_log("consuming will be retried: the database has become empty")
        eventually(lambda: "supervising" in failing(), lambda: daemon.log)
        assert project.value(TABLES) == 0
        postgres.restore_part(name, tmp_path / "dump", "--section=pre-data", "--section=data")
        daemon.wait_for_log("consuming will be retried: the table")
        assert len(watchdog.messages()) <= beats + 1  # one may have been on its way
        postgres.restore_part(name, tmp_path / "dump", "--section=post-data")

        assert project.value("SELECT acknowledged_by FROM incidents WHERE id = %s", incident)
        stream.settle()  # with the two weeks that the backup lacks
        project.run("verify")
        eventually(lambda: not failing() and len(watchdog.messages()) > beats + 1, lambda: daemon.log)
