"""Topics as producers and operators really treat them."""

from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from coverwatch.simulation.events import produce
from tests.support.books import day, label, on, score, small_book
from tests.support.servers.broker import add_partitions, create_topic, delete_topic
from tests.support.stream import Stream, commit_between_aborts
from tests.support.waiting import eventually


def losses(stream):
    return [alert["message"] for alert in stream.receiver.heard() if alert["signal"] == "events_lost"]


def test_every_codec_and_added_partitions(new_stream, new_project, kafka):
    stream = new_stream()
    daemon = stream.project.start_daemon()
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        stream.send(2, compression_type=codec)
    stream.settle()
    for topic in stream.topics.values():
        add_partitions(kafka, topic, 2)
    stream.finish(new_project())
    assert stream.project.value("SELECT count(*) FROM coverwatch.offsets WHERE next_offset > 0") == 9
    assert stream.project.rows("TABLE restatements") == []

    daemon.stop()
    with closing(KafkaAdminClient(bootstrap_servers=kafka)) as admin:  # what tools that show lag read
        committed = admin.list_group_offsets(stream.project.group)[stream.project.group]
    assert sum(found.offset for found in committed.values()) == stream.book.events


def test_aborted_transactions_are_not_read_and_their_markers_are_no_lag(new_stream, new_project):
    stream = new_stream()
    stream.project.start_daemon()
    stream.send(len(stream.remaining), commit_between_aborts, transactional_id=stream.project.group)
    stream.finish(new_project())
    assert stream.project.value("SELECT count(*) FROM loans WHERE id LIKE 'aborted%'") == 0


def test_an_open_transaction_shows_as_lag_holds_the_clock_and_is_told(new_project, receiver, kafka, new_topic):
    project, topics = new_project(), {"scores_topic": new_topic(), "labels_topic": new_topic()}
    project.configure(kafka, horizon="10d", grace="0d", max_lag="2s", diagnose_incidents=False, **topics)
    project.replay([score("a", 0)], as_of=on(1))
    project.run("subscriptions", "add", receiver.url)

    def lag(state):
        return [one["message"] for one in receiver.heard() if (one["signal"], one["state"]) == ("lag", state)]

    with (
        closing(KafkaProducer(bootstrap_servers=kafka, transactional_id=project.group)) as hung,
        closing(KafkaProducer(bootstrap_servers=kafka)) as sound,
    ):
        hung.init_transactions()
        hung.begin_transaction()
        produce(hung, topics["labels_topic"], [label("never", 0, 5)])
        produce(sound, topics["labels_topic"], [label("a", 1, 5)])
        produce(sound, topics["scores_topic"], [score("b", 100)])
        daemon = project.start_daemon()
        eventually(lambda: project.value("SELECT count(*) FROM coverwatch.scores") == 2, "the other topic to be read")
        eventually(lambda: "left a transaction open at offset 0 of partition 0" in str(lag("firing")), "the alert")
        assert project.value("SELECT unread FROM feeds WHERE feed = 'labels'") == 2
        assert project.value("SELECT clock FROM models") == day(1)
        hung.abort_transaction()

    project.wait_for_figures(on(100), 3)
    eventually(lambda: len(lag("resolved")) == len(lag("firing")), "the alert to resolve")
    assert (project.value("SELECT n FROM coverage"), project.rows("TABLE restatements")) == (1, [])
    assert "coverwatch_consumers_built_total 1.0" in daemon.get("/metrics").text


def test_a_compacted_topic(new_project, receiver, kafka, new_topic):
    compaction = {"cleanup.policy": "compact", "segment.ms": "50", "min.cleanable.dirty.ratio": "0"}
    topics = {feed: new_topic(1, compaction) for feed in ("scores", "labels")}
    stream = Stream(small_book(), new_project(), receiver, kafka, topics).subscribe()
    stream.send(15, lambda producer, topic, events: [produce(producer, topic, events) for _ in range(2)])

    def first_offset():
        with closing(KafkaConsumer(bootstrap_servers=kafka, auto_offset_reset="earliest")) as reader:
            reader.assign([TopicPartition(topics["scores"], 0)])
            return next(reader).offset

    eventually(first_offset, "compaction to leave a gap")
    stream.project.start_daemon()
    stream.finish(new_project())
    assert losses(stream) == []


def test_offsets_lost_to_retention_alert_with_their_range_and_can_be_filled_from_files(new_stream, new_project, kafka):
    stream = new_stream()
    project, partition = stream.project, TopicPartition(stream.topics["scores"], 0)
    daemon = project.start_daemon()
    stream.send(2)
    stream.settle()
    daemon.stop()
    read_to = project.value(
        "SELECT next_offset FROM coverwatch.offsets WHERE (topic, partition) = (%s, %s)", *partition
    )
    stream.send(1)
    with closing(KafkaAdminClient(bootstrap_servers=kafka)) as admin:
        admin.delete_records({partition: read_to + 10})

    project.start_daemon()
    (message,) = eventually(lambda: losses(stream), "the alert")
    assert f"Offsets {read_to} to {read_to + 9} of partition 0 of the topic {partition.topic}" in message
    eventually(lambda: project.value("SELECT count(*) FROM loans") == len(stream.sent["scores"]) - 10, "the rest")
    project.replay(stream.sent["scores"], as_of=stream.clock)
    stream.finish(new_project())
    assert len(losses(stream)) == 1


def test_a_topic_that_is_made_again_is_read_from_its_start_with_an_alert(new_stream, new_project, kafka):
    stream = new_stream()
    daemon = stream.project.start_daemon()
    stream.send(1)
    stream.settle()
    delete_topic(kafka, stream.topics["scores"])
    create_topic(kafka, stream.topics["scores"], 3)
    stream.finish(new_project())  # soon longer than the old one, so that the old offsets look valid
    eventually(lambda: len(losses(stream)) == 3, "an alert for each partition")
    assert all("deleted and made again" in message for message in losses(stream))
    daemon.stop()


def test_one_models_bad_settings_data_or_topics_stall_no_other(new_stream, new_project, new_topic, kafka):
    topics = {"scores_topic": new_topic(), "labels_topic": new_topic()}
    others = {
        "misspelt": {"horizon": "1d", "segmnets": [], **topics},
        "no_reference": {"horizon": "1d", "reference": "absent.csv", **topics},
        "no_topic": {
            "horizon": "1d",
            "scores_topic": "absent",
            "labels_topic": topics["labels_topic"],
            "max_lag": "1s",
        },
        "corrupt": {"horizon": "1d", "period": "week", **topics},
    }
    stream = new_stream(others=others)
    project = stream.project
    project.run("replay", "--model", "corrupt", "--scores", project.write("first.jsonl", [score("old", -20)]))
    project.rows("UPDATE coverwatch.checkpoints SET document = 'nonsense'")
    daemon = project.start_daemon()
    stream.send(
        3, lambda producer, topic, events: [produce(producer, name, events) for name in (topic, topics["scores_topic"])]
    )
    stream.finish(new_project())
    for complaint in ("did you mean 'segments'", "absent.csv", "advancing corrupt will be retried"):
        daemon.wait_for_log(complaint)
    daemon.wait_for_log("the topic 'absent' does not exist")
    assert project.value("SELECT count(*) FROM rejected_events WHERE model = 'corrupt'") > 0
    assert daemon.get("/readyz").status_code == 200
    assert 'coverwatch_activity_working{activity="advancing corrupt"} 0.0' in daemon.get("/metrics").text
