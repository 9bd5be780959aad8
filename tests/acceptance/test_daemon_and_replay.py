"""A book through Kafka and the daemon, beside a replay of its files."""

import json
import random

import pytest

from tests.support.datasets.exports import typed
from tests.support.datasets.simulated import instalment_loans
from tests.support.servers.broker import produce
from tests.support.servers.receiver import SECRET_PATH
from tests.support.waiting import eventually

BOOK = instalment_loans(3000)


def messages(rows):
    """Typed as a producer would type them, where the files hold only text."""
    return [json.dumps({key: value for key, value in row.items() if value is not None}).encode() for row in typed(rows)]


@pytest.fixture(scope="module")
def replayed(new_module_project):
    project = BOOK.configure(new_module_project())
    project.replay(BOOK.scores, BOOK.labels, BOOK.clock)
    return project


@pytest.mark.parametrize("way", ["in order on unequal partitions", "labels first", "duplicated and shuffled"])
def test_the_daemon_gives_the_figures_of_a_replay(new_project, replayed, kafka, new_topic, receiver, way):
    scores, labels = messages(BOOK.scores), messages(BOOK.labels)
    if way == "duplicated and shuffled":
        scores, labels = scores + scores[::2], labels[::3] + labels
        for events in (scores, labels):
            random.Random(1).shuffle(events)
    topics = [new_topic(count) for count in ((5, 2) if "unequal" in way else (2, 2))]
    project = new_project("template1")
    BOOK.configure(project, kafka=kafka, scores_topic=topics[0], labels_topic=topics[1])
    project.run("subscriptions", "add", receiver.url, "--match", "signal=data_quality")

    produce(kafka, topics[1], labels)
    if way == "labels first":  # so early that the clock has reached its end before any score is seen
        daemon = project.start_daemon()
        project.wait_for_figures(BOOK.clock, len(BOOK.labels))
        produce(kafka, topics[0], scores)
    else:
        produce(kafka, topics[0], scores)
        daemon = project.start_daemon()
    project.wait_for_figures(BOOK.clock, BOOK.events)

    assert project.value("SELECT clock = %s FROM models", BOOK.clock)
    assert project.figures() == replayed.figures()
    eventually(lambda: [a for a in receiver.heard() if (a["segment"], a["variable"]) == ("all", "term")], "the alert")
    if way != "labels first":
        assert project.alerts() == replayed.alerts()
        assert project.rows("TABLE restatements") == []
    assert "grade=A" in project.run("status")
    daemon.stop()
    assert SECRET_PATH not in daemon.log
