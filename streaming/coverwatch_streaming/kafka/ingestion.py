"""From polled records to the ledger.

The commit order, which makes any crash harmless:
1. Events, rejections and offsets commit to Postgres in one transaction.
2. The same offsets are committed to Kafka, only for tools that show lag.
After a crash before 1 the records are read again, and after one before 2 nothing is.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from kafka import TopicPartition

from coverwatch_monitor.errors import PassingFault
from coverwatch_monitor.times import NEVER, to_datetime
from coverwatch_storage.database import Database
from coverwatch_storage.feeds import record_intake
from coverwatch_storage.ledger import Batch, Feed, Rejection, write_batch
from coverwatch_storage.models import Model
from coverwatch_storage.offsets import Position, lock_position, move_position, reset_position
from coverwatch_storage.operational_alerts import Trouble, fire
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
    def __init__(self, database: Database, models: Sequence[Model], counts: Counter[tuple[str, str]]) -> None:
        self._database, self._counts = database, counts
        self._names = {model.id: model.name for model in models}
        self.routes: dict[str, list[Route]] = {}
        for model in models:
            decoder = Decoder(model.settings, model.field_names)
            for feed, topic in topics_of(model).items():
                self.routes.setdefault(topic, []).append(Route(model, feed, decoder))

    def starting_position(
        self, partition: TopicPartition, extent: Extent, look_again: Callable[[], Extent]
    ) -> Position:
        """Where to read from. Records that are gone for good raise an alert, and reading carries on."""
        first, offsets = Position(extent.topic_id, extent.first), []
        with self._database.transaction() as connection:
            for route in self.routes[partition.topic]:
                stored = lock_position(connection, route.model.id, partition, first)
                if stored.offset > extent.end:  # perhaps only because the last owner read on after the sample
                    extent = look_again()
                if loss := _describe_loss(partition, stored, extent):
                    where = f"{partition.topic}/{partition.partition}@{stored.offset}"
                    fire(connection, route.model.id, "events_lost", where, Trouble("critical", loss))
                    reset_position(connection, route.model.id, partition, first)
                offsets.append(first.offset if loss else stored.offset)
        return Position(extent.topic_id, min(offsets))

    def decode(self, partition: TopicPartition, records: Sequence[Any], delivery: Delivery) -> None:
        for route in self.routes[partition.topic]:
            batch = delivery.batches.setdefault(route.model.id, Batch())
            usable: list[Any] = batch.scores if route.feed == "scores" else batch.labels
            decode = route.decoder.by_feed[route.feed]
            wants_timestamp = KAFKA_TIMESTAMP in route.model.settings.fields.values()
            for record in records:
                event = None
                try:
                    event = parse_json(record.value)
                    if wants_timestamp:
                        event[KAFKA_TIMESTAMP] = to_datetime(min(record.timestamp * 1000, NEVER)).isoformat()
                    usable.append(decode(event))
                except Unusable as error:
                    position = f"partition {partition.partition} offset {record.offset}"
                    loan = route.decoder.id_of(event)
                    batch.rejections.append(
                        Rejection(route.feed, partition.topic, position, str(error), record.value, loan)
                    )

    def commit(self, delivery: Delivery) -> None:
        with self._database.transaction() as connection:
            batches = sorted(delivery.batches.items())
            batch_ids = [write_batch(connection, model_id, batch) for model_id, batch in batches]
            for partition, (start, end) in sorted(delivery.spans.items()):
                for route in self.routes[partition.topic]:
                    if not move_position(connection, route.model.id, partition, start, end):
                        raise OutOfStep(f"the stored offsets of {partition.topic!r} moved back; reading from them")
            # Last, because all workers write to the same row.
            for (model_id, batch), batch_id in zip(batches, batch_ids, strict=True):
                record_intake(connection, model_id, batch, batch_id)
        for model_id, batch in batches:
            for kind, events in (("scores", batch.scores), ("labels", batch.labels), ("rejected", batch.rejections)):
                self._counts[self._names[model_id], kind] += len(events)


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
    elif stored.offset > extent.end:
        loss = f"Offsets {extent.end} to {stored.offset - 1} of {place} were read, but the broker no longer has them."
    else:
        return None
    return f"{loss} Reading carries on from the first record there is. Load what is missing with `coverwatch replay`."
