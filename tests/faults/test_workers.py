"""Workers that die, freeze, come and go."""

import signal

import pytest

from tests.support import saboteur
from tests.support.waiting import PATIENCE_SECONDS, eventually


def test_kill_9_at_each_step_of_the_commit_order(new_stream, new_project):
    stream = new_stream()
    stream.send(11)
    stream.project.run("subscriptions", "remove", 1)
    for step in saboteur.STEPS:
        if step.startswith("outbox"):  # a new subscriber is sure to be due a message
            stream.subscribe()
        stream.send(1)
        daemon = stream.project.start_daemon(program=saboteur.program("SIGKILL", step))
        assert daemon.process.wait(PATIENCE_SECONDS) == -signal.SIGKILL, step
    stream.project.start_daemon()
    stream.finish(new_project())
    # The notification that was posted but not recorded went out again, under the same id.
    assert len(stream.receiver.requests) > len(stream.receiver.messages())


@pytest.mark.parametrize("step", ["offsets written, not committed", "state written, not committed"])
def test_a_worker_frozen_with_locks_held_is_overtaken_and_does_no_harm_on_waking(new_stream, new_project, step):
    stream = new_stream()
    stream.send(8)
    frozen = stream.project.start_daemon(program=saboteur.program("SIGSTOP", step))
    frozen.wait_for_log("sabotage")
    other = stream.project.start_daemon()
    stream.send(6)
    stream.settle()
    other.wait_for_log("frozen worker")

    frozen.process.send_signal(signal.SIGCONT)
    other.stop()
    stream.finish(new_project())
    frozen.stop()


def test_three_workers_migrate_at_once_then_join_and_leave_under_load(new_stream, new_project):
    stream = new_stream()
    project = stream.project
    project.forks = False  # each imports its libraries and loads its kernels while its threads already work
    project.rows("DROP SCHEMA monitoring, coverwatch CASCADE")
    workers = [project.start_daemon() for _ in range(3)]
    for worker in workers:
        worker.wait_for_log("reading")
    stream.subscribe().send(4)
    workers.pop(0).stop()
    stream.send(4)
    workers.append(project.start_daemon())
    workers.pop(0).kill()
    stream.send(4)
    workers[-1].wait_for_log("reading")
    stream.send(4)
    workers.pop(0).stop()
    stream.finish(new_project())
    eventually(lambda: workers[0].get("/readyz").status_code == 200, "the last worker to be ready")


# As after a decoding error inside the client: polls go on, and bring nothing.
STALLING = """
from kafka import KafkaConsumer
from coverwatch.cli import main
resume, first = KafkaConsumer.resume, []
def resume_unless_first(consumer, *partitions):
    first[:] = first or [consumer]
    if consumer is not first[0]:
        resume(consumer, *partitions)
KafkaConsumer.resume = resume_unless_first
main()
"""


def test_a_consumer_with_lag_and_no_progress_is_rebuilt_and_the_lag_alerts(new_stream, new_project):
    stream = new_stream(max_lag="2s")
    stream.send(10)
    daemon = stream.project.start_daemon(program=["-c", STALLING])
    daemon.wait_for_log("has lag on")
    stream.finish(new_project())
    assert "coverwatch_consumers_built_total 2.0" in daemon.get("/metrics").text

    def lag_heard():
        return [
            alert["state"]
            for alert in stream.receiver.heard()
            if (alert["signal"], alert["variable"]) == ("lag", "scores")
        ]

    eventually(lambda: lag_heard()[:2] == ["firing", "resolved"], "the lag alert to fire and resolve")
