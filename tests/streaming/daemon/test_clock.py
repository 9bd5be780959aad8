"""When the daemon's clock may move."""

import json
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from kafka import KafkaProducer, TopicPartition

from coverwatch_monitor.errors import TransientError
from coverwatch_monitor.times import to_micros
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.offsets import Position, lock_position
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.backoff import Backoff
from coverwatch_streaming.daemon.watermark import WatermarkTracker
from coverwatch_streaming.kafka.consumer import ConsumerLoop
from coverwatch_streaming.kafka.metadata import ClusterMetadata, Extent, TopicSurvey
from coverwatch_streaming.kafka.sampling import sample_topic
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.books import day, label, on, score
from tests.support.servers.broker import produce


@pytest.fixture
def live(project, kafka, new_topic):
    """Starts a watermark without a consumer, so that the test decides what has been read."""
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    with (
        closing(Database(project.url)) as database,
        closing(ClusterMetadata(KafkaSettings(bootstrap_servers=kafka))) as cluster,
    ):

        def start(scores, **settings):
            project.configure(horizon="10d", grace="0d", **topics, **settings).replay(scores, as_of=on(1))
            return WatermarkTracker(database, cluster, "m", threading.Event(), threading.Lock())

        yield start, TopicPartition(topics["labels_topic"], 0), database, cluster


def test_a_model_with_a_backlog_gives_up_its_thread_and_goes_on_at_the_next_tick(project, live, monkeypatch):
    monkeypatch.setattr("coverwatch_streaming.daemon.watermark._TURN_SECONDS", -1)
    watermark, reached = live[0]([score(number, number) for number in range(0, 101, 20)]), []
    for _ in range(8):
        watermark.tick()
        reached.append(project.value("SELECT computed_to FROM models"))
    assert day(1) < reached[0] < reached[1] < reached[-1] == day(100)
    project.run("verify")


def test_a_backfill_of_scores_matures_nothing_while_labels_are_unread(project, kafka, live):
    start, labels, database, cluster = live
    watermark = start([score("a", 0), score("b", 100)])
    produce(kafka, labels.topic, [json.dumps(label("a", 1, 5)).encode()])
    watermark.tick()
    assert project.value("SELECT clock FROM models") == day(1)

    with database.transaction() as connection:
        lock_position(connection, 1, labels, Position(cluster.extents([labels.topic])[labels].topic_id, 1))
    # More has come meanwhile, but a busy topic must not hold the clock back for ever.
    produce(kafka, labels.topic, [b"{}"])
    watermark.tick()
    assert project.value("SELECT clock FROM models") == day(100)


def test_a_worker_that_starts_behind_an_open_transaction_is_live_and_does_not_take_it_for_a_stall(project, kafka, live):
    start, labels, database, cluster = live
    watermark = start([score("a", 0), score("b", 1.5)])
    with closing(KafkaProducer(bootstrap_servers=kafka, transactional_id=project.group)) as hung:
        hung.init_transactions()
        hung.begin_transaction()
        hung.send(labels.topic, b"{}").get()
        watermark.tick()
        survey = cluster.survey([labels.topic])
        assert sample_topic(KafkaSettings(bootstrap_servers=kafka), labels.topic, 10) == ([], 1, 1)
        hung.abort_transaction()
    with database.session() as connection:
        model = load_model(connection, "m")
        assert (watermark.is_live(connection, model), model.clock) == (True, to_micros(day(1)))
    loop = ConsumerLoop(None, cluster, None, 0, print, Backoff("schemas"))
    loop._read_to, loop._moved_at = {labels: Position(survey.extents[labels].topic_id, 0)}, {labels: 0}
    loop._check_progress(survey, 100)
    assert loop._moved_at == {labels: 100}


def test_a_partition_that_waits_for_its_turn_has_not_stalled():
    partition = TopicPartition("scores", 0)
    survey = TopicSurvey({"scores"}, {partition: Extent("id", 0, 10)})
    loop = ConsumerLoop(None, None, None, 60, print, Backoff("schemas"))
    loop._read_to, loop._moved_at, loop._busy_at = {partition: Position("id", 0)}, {partition: 0}, 100
    loop._check_progress(survey, 159)
    with pytest.raises(TransientError, match="makes no progress"):
        loop._check_progress(survey, 161)


def test_the_clock_of_a_retired_model_follows_wall_time(project, live):
    live[0]([score("a", 0)], retired=True, label_feed="defaults_only").tick()
    assert datetime.now(UTC) - project.value("SELECT clock FROM models") < timedelta(hours=1)
    assert project.value("SELECT n FROM coverage") == 1


def test_an_event_stamped_ahead_does_not_take_the_clock_past_wall_time(project, live):
    live[0]([score("a") | {"scored_at": (datetime.now(UTC) + timedelta(hours=12)).isoformat()}]).tick()
    assert day(1) < project.value("SELECT clock FROM models") <= datetime.now(UTC)


def test_a_stray_label_does_not_move_the_clock_and_a_clock_in_the_future_comes_back(project, live):
    watermark = live[0]([score(number, number / 20) for number in range(201)])
    project.replay(labels=[label(7, 1, 700)], as_of=on(1))
    watermark.tick()
    assert project.value("SELECT clock FROM models") == day(10)
    project.replay(as_of="2203-02-05")
    assert project.rows("TABLE coverage") != []
    watermark.tick()
    assert (project.value("SELECT clock FROM models"), project.rows("TABLE coverage")) == (day(10), [])
