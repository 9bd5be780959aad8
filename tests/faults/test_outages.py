"""Postgres and the broker going away."""

import os
import signal
from contextlib import closing

from tests.support.books import small_book
from tests.support.project import Project
from tests.support.servers.broker import create_topic
from tests.support.servers.postgres import PASSWORD, Postgres
from tests.support.stream import Stream
from tests.support.waiting import eventually


def wait_until_ready(daemon, ready=True):
    eventually(lambda: (daemon.get("/readyz").status_code == 200) == ready, lambda: f"readiness:\n{daemon.log}")
    assert daemon.get("/healthz").status_code == 200


def test_postgres_down_at_start_up_then_crashing_then_down_for_a_while(new_stream, new_project, tmp_path):
    with Postgres() as server, closing(Project(tmp_path, server.url(server.create_database()), forks=True)) as project:
        stream = new_stream(project)
        server.stop()
        stream.send(5)
        daemon = project.start_daemon()
        daemon.wait_for_log("Postgres is not available")
        wait_until_ready(daemon, False)
        server.start()
        daemon.wait_for_log("reading")

        stream.send(5)
        server.stop()
        server.start()
        stream.settle()

        server.stop()
        stream.send(5)
        wait_until_ready(daemon, False)
        assert "coverwatch_database_up 0.0" in daemon.get("/metrics").text
        server.start()
        stream.finish(new_project())
        wait_until_ready(daemon)
        daemon.stop()
        assert PASSWORD not in daemon.log


def test_the_broker_down_at_start_up_then_down_for_a_while(own_broker, new_project, receiver):
    topics, servers = {"scores": "scores", "labels": "labels"}, own_broker.bootstrap_servers
    for topic in topics.values():
        create_topic(servers, topic, 2)
    stream = Stream(small_book(), new_project(), receiver, servers, topics, max_lag="3s").subscribe()
    stream.send(7)
    own_broker.stop()
    daemon = stream.project.start_daemon()
    daemon.wait_for_log("cannot reach Kafka")
    eventually(lambda: [alert for alert in receiver.heard() if alert["signal"] == "feed_unreachable"], "the alert")
    own_broker.start()
    stream.settle()

    stream.send(7)
    own_broker.stop()
    wait_until_ready(daemon, False)
    own_broker.start()
    stream.finish(new_project())
    wait_until_ready(daemon)
    query = "SELECT bool_and(state = 'resolved') FROM alerts WHERE signal = 'feed_unreachable'"
    eventually(lambda: stream.project.value(query), "the alert to resolve")
    daemon.stop()


def test_a_database_restored_from_an_older_dump_catches_up_by_itself(new_stream, new_project, postgres, tmp_path):
    stream = new_stream()
    project, name = stream.project, stream.project.value("SELECT current_database()")
    daemon = project.start_daemon()
    stream.send(6)
    stream.settle()
    postgres.dump(name, tmp_path / "dump")
    stream.send(10)
    stream.settle()
    eventually(stream.receiver.heard, "alerts that the dump does not know of")

    postgres.restore(name, tmp_path / "dump")
    stream.settle()  # although nothing new has been produced
    stream.finish(new_project(), restored=True)
    daemon.stop()


def test_an_embedded_database_is_shared_with_commands_restarted_if_it_dies_and_stopped_at_the_end(new_stream, tmp_path):
    with closing(Project(tmp_path, url=None)) as project:
        stream, pid_file = new_stream(project), tmp_path / ".coverwatch/postgres/cluster/postmaster.pid"
        daemon = project.start_daemon()
        daemon.wait_for_log("reading")
        os.kill(int(pid_file.read_text().split()[0]), signal.SIGQUIT)
        stream.send(4)
        expected = f'coverwatch_events_total{{kind="scores",model="m"}} {len(stream.sent["scores"])}.0'
        eventually(lambda: expected in daemon.get("/metrics").text, "the scores")
        assert (
            project.run("sql", "SELECT count(*) FROM loans", "--format=csv") == f"count\n{len(stream.sent['scores'])}\n"
        )
        daemon.stop()
        assert not pid_file.exists()
