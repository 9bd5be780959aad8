"""From polled records to the ledger.

The commit order, which makes any crash harmless:
1. Events, rejections and offsets commit to Postgres in one transaction.
2. The same offsets are committed to Kafka, only for tools that show lag.
After a crash before 1 the records are read again, and after one before 2 nothing is.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kafka import TopicPartition

from coverwatch_monitor.errors import PassingFault
from coverwatch_monitor.times import NEVER, to_datetime
from coverwatch_storage.alerts import raise_operational
from coverwatch_storage.database import Database
from coverwatch_storage.ledger import Batch, Feed, Rejection, write_batch
from coverwatch_storage.models import Model
from coverwatch_storage.offsets import Position, lock_position, move_position, reset_position
from coverwatch_streaming.decoding.decoder import KAFKA_TIMESTAMP, Decoder, parse_json
from coverwatch_streaming.decoding.values import Unusable
from coverwatch_streaming.kafka.cluster import Extent


class OutOfStep(PassingFault):
    """The database's offsets are behind the consumer's."""


@dataclass(frozen=True)
class Route:
    """One model's use of one topic."""

    model: Model
    feed: Feed
    decoder: Decoder


@dataclass
class Delivery:
    """What one poll brought: a batch for each model, and the offsets that it covers."""

    batches: dict[int, Batch] = field(default_factory=dict)
    spans: dict[TopicPartition, tuple[Position, int]] = field(default_factory=dict)


class Ingestion:
    def __init__(self, database: Database, models: Iterable[Model]) -> None:
        self._database = database
        self.routes: dict[str, list[Route]] = {}
        for model in models:
            decoder = Decoder(model.settings, model.field_names)
            for feed, topic in topics_of(model).items():
                self.routes.setdefault(topic, []).append(Route(model, feed, decoder))

    def starting_position(self, partition: TopicPartition, extent: Extent) -> Position:
        """Where to read from. Records that are gone for good raise an alert, and reading carries on."""
        first, offsets = Position(extent.topic_id, extent.first), []
        with self._database.transaction() as connection:
            for route in self.routes[partition.topic]:
                stored = lock_position(connection, route.model.id, partition, first)
                if loss := _describe_loss(partition, stored, extent):
                    where = f"{partition.topic}/{partition.partition}@{stored.offset}"
                    raise_operational(connection, route.model.id, "events_lost", where, "critical", loss)
                    reset_position(connection, route.model.id, partition, first)
                offsets.append(first.offset if loss else stored.offset)
        return Position(extent.topic_id, min(offsets))

    def decode(self, partition: TopicPartition, records: Sequence[Any], delivery: Delivery) -> None:
        for route in self.routes[partition.topic]:
            batch = delivery.batches.setdefault(route.model.id, Batch())
            usable: list[Any] = batch.scores if route.feed == "scores" else batch.labels
            decode = route.decoder.score if route.feed == "scores" else route.decoder.label
            wants_timestamp = KAFKA_TIMESTAMP in route.model.settings.fields.values()
            for record in records:
                try:
                    event = parse_json(record.value)
                    if wants_timestamp:
                        event[KAFKA_TIMESTAMP] = to_datetime(min(record.timestamp * 1000, NEVER)).isoformat()
                    usable.append(decode(event))
                except Unusable as error:
                    position = f"partition {partition.partition} offset {record.offset}"
                    batch.rejections.append(Rejection(route.feed, partition.topic, position, str(error), record.value))

    def commit(self, delivery: Delivery) -> None:
        with self._database.transaction() as connection:
            for model_id, batch in sorted(delivery.batches.items()):
                write_batch(connection, model_id, batch)
            for partition, (start, end) in sorted(delivery.spans.items()):
                for route in self.routes[partition.topic]:
                    if not move_position(connection, route.model.id, partition, start, end):
                        raise OutOfStep(f"the stored offsets of {partition.topic!r} moved back; reading from them")


def topics_of(model: Model) -> dict[Feed, str]:
    topics: dict[Feed, str | None] = {
        "scores": model.settings.scores_topic,
        "labels": model.settings.labels_topic,
    }
    return {feed: topic for feed, topic in topics.items() if topic is not None}


def _describe_loss(partition: TopicPartition, stored: Position, extent: Extent) -> str | None:
    place = f"partition {partition.partition} of the topic {partition.topic}"
    if stored.topic_id != extent.topic_id:
        loss = f"The topic was deleted and made again: whatever {place} held from offset {stored.offset} on is gone."
    elif stored.offset < extent.first:
        loss = f"Offsets {stored.offset} to {extent.first - 1} of {place} were deleted before they were read."
    else:
        return None
    return f"{loss} Reading carries on from the first record there is. Load what is missing with `coverwatch replay`."
