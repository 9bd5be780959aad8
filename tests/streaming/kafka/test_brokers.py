"""Brokers that are old or mute, and a consumer group that is in use."""

import socket
from collections import Counter
from contextlib import closing

import pytest
from kafka import KafkaConsumer

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_storage.db.connection import Database
from coverwatch_storage.ledger.offsets import Position, positions
from coverwatch_storage.models.records import load_model
from coverwatch_streaming.kafka import clients
from coverwatch_streaming.kafka.group import try_joining
from coverwatch_streaming.kafka.ingestion import Ingestion, PollResult
from coverwatch_streaming.kafka.metadata import ClusterMetadata
from coverwatch_streaming.kafka.settings import KafkaSettings
from tests.support.servers.broker import free_ports, produce
from tests.support.waiting import eventually


def extents(servers, topic):
    with closing(ClusterMetadata(KafkaSettings(bootstrap_servers=servers))) as cluster:
        return cluster.extents([topic])


def test_a_broker_without_topic_ids_is_read_and_its_upgrade_loses_no_place(project, kafka, new_topic, monkeypatch):
    topic, options = new_topic(), clients._connection_options
    produce(kafka, topic, [b"{}"] * 3)
    with monkeypatch.context() as patch:
        patch.setattr(clients, "_connection_options", lambda settings: options(settings) | {"api_version": (2, 7)})
        ((partition, old),) = extents(kafka, topic).items()
    new = extents(kafka, topic)[partition]
    assert (old.topic_id, old.end, bool(new.topic_id)) == ("", 3, True)

    project.configure(kafka, horizon="1d", scores_topic=topic, labels_topic="labels")
    project.replay([{"id": "loan1", "scored_at": "2024-03-01T00:00:00Z", "pd": 0.1}])
    with closing(Database(project.url)) as database, database.session() as connection:
        model = load_model(connection, "m")
        ingestion = Ingestion(database, [model], Counter())
        ingestion.commit(PollResult(spans={partition: (ingestion.starting_position(partition, old, lambda: old), 2)}))
        assert ingestion.starting_position(partition, new, lambda: new) == Position(new.topic_id, 2)
        assert positions(connection, model.id) == {partition: Position(new.topic_id, 2)}
    assert project.rows("SELECT 1 FROM alerts WHERE signal = 'events_lost'") == []


def test_a_mute_or_closed_bootstrap_address_fails_no_connection(kafka, new_topic, monkeypatch):
    topic = new_topic()
    monkeypatch.setattr(clients.random, "sample", lambda servers, _: servers[::-1])  # the worst order
    with socket.create_server(("127.0.0.1", 0)) as mute:
        bad = [f"127.0.0.1:{port}" for port in (mute.getsockname()[1], *free_ports(1))]
        assert [len(extents([*bad, kafka], topic)) for _ in range(3)] == [1] * 3
        with pytest.raises(CoverwatchError, match="cannot reach Kafka"):
            extents(bad, topic)


def test_trying_to_join_starts_no_rebalance(kafka, new_topic):
    topic = new_topic()
    settings = KafkaSettings(bootstrap_servers=kafka, group_id=topic)
    assert try_joining(settings) == 0
    with closing(clients.new_consumer(settings)) as worker, closing(clients.new_admin(settings)) as admin:
        worker.subscribe([topic])
        eventually(lambda: worker._coordinator.poll(timeout_ms=100) and worker.assignment(), "the worker to join")
        before = admin.describe_groups([topic])
        assert try_joining(settings) == 1
        assert admin.describe_groups([topic]) == before
        assert before[topic]["group_state"] == "Stable"


def test_a_group_that_a_worker_could_not_use_is_named(kafka, new_topic):
    topic = new_topic()
    with closing(KafkaConsumer(topic, bootstrap_servers=kafka, group_id=topic, client_id="billing")) as other:
        eventually(lambda: other.poll(2000) or other.assignment(), "the other client to join")
        with pytest.raises(CoverwatchError, match="in use by the client 'billing'"):
            try_joining(KafkaSettings(bootstrap_servers=kafka, group_id=topic))
